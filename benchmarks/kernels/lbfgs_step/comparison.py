"""Run the solvers in turns at one size, and tabulate what a step costs."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness.markdown import duration, number, table
from benchmarks.harness.memory import working_vectors
from benchmarks.harness.timing import compile_ahead, dispatch_synchronously, timed
from benchmarks.kernels.lbfgs_step.solvers import MEMORY, Result, contenders, objective


def report(n: int, rounds: int) -> str:
    dispatch_synchronously()
    # Enough that the history is full for most of the run, and too few to converge.
    steps = int(np.clip(10**7 // n, 5 * MEMORY, 500))
    x0, curvatures = jnp.ones(n), jnp.logspace(0, 6, n)
    own_memory = working_vectors(
        compile_ahead(jax.value_and_grad(objective), x0, curvatures).call, n
    )
    field = contenders(x0, curvatures, steps)

    def summary(result: Result) -> tuple[int, int, float]:
        x = result.rest.x if result.x is None else result.x
        return int(result.steps), int(result.evaluations), float(objective(x, curvatures))

    step_times, summaries = dict.fromkeys(field, np.inf), {}
    # Taking turns spreads any change in the machine's load over all the solvers.
    for _ in range(rounds):
        for name, contender in field.items():
            result, seconds = timed(contender.run)
            step_times[name] = min(step_times[name], seconds / int(result.steps))
            summaries[name] = summary(result)
            del result  # Freeing a history takes time, which is not the next solver's.

    our_time = next(iter(step_times.values()))
    rows = []
    for name, (_, compile_seconds, executable) in field.items():
        taken, evaluations, value = summaries[name]
        memory = None if executable is None else working_vectors(executable, n) - own_memory
        rows.append(
            [
                *(name, duration(step_times[name]), number(step_times[name] / our_time)),
                *(number(memory, ".1f"), duration(compile_seconds)),
                *(taken, evaluations, number(value)),
            ]
        )
    header = ["Solver", "Time per step", "Ratio", "Memory", "Compile"]
    return table([*header, "Steps", "Evaluations", "Final value"], rows)

"""Compare the default call with IPOPT on optimal control, and on a batch of short horizons."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import trjax
from benchmarks.harness import command, machine, markdown
from benchmarks.harness.timing import best_of, compile_ahead, timed
from benchmarks.problems.control import ipopt
from benchmarks.problems.control.problems import PROBLEMS, REGULATOR, Control
from benchmarks.problems.cutest.loader import Problem
from benchmarks.problems.cutest.task import Task

_IPOPT_TOLERANCE = 1e-8
_HORIZON, _LANES = 20, 1000


def solver(control: Control, intervals: int) -> Callable[..., trjax.Solution]:
    def solve(first: jax.Array, state: trjax.State | None = None) -> trjax.Solution:
        return trjax.minimize(
            lambda x, _: control.value(jnp, x, intervals),
            control.start(intervals),
            (first,),
            bounds=control.bounds(intervals),
            equality=lambda x, first: control.defects(jnp, x, intervals, first),
            state=state,
        )

    return solve


def judge(control: Control, intervals: int) -> Task:
    def defects(x: jax.Array) -> jax.Array:
        return jnp.hstack(control.defects(jnp, x, intervals))

    start, bounds = jnp.asarray(control.start(intervals)), control.bounds(intervals)
    value = lambda x: control.value(jnp, x, intervals)  # noqa: E731
    return Task(Problem(control.name, value, start, None, bounds, defects), 0)


def collocation() -> Iterator[list[Any]]:
    for control in PROBLEMS:
        for intervals in (100, 1000):
            first = np.array(control.first, float)
            own = compile_ahead(solver(control, intervals), first)
            peer = ipopt.prepare(control, intervals, _IPOPT_TOLERANCE)
            turns = [(best_of(own.call, first), best_of(peer, first)) for _ in range(2)]
            (solution, seconds), (answer, peer_seconds) = (
                min(runs, key=lambda run: run[1]) for runs in zip(*turns, strict=True)
            )
            task = judge(control, intervals)
            errors = [
                task.judge(np.asarray(solution.x), np.hstack(solution.multipliers.equality))[1],
                task.judge(answer.x, answer.multipliers)[1],
            ]
            yield [
                control.name,
                intervals,
                trjax.Status(int(solution.status)).name,
                f"{solution.stats.steps}, {answer.iterations}",
                f"{1e3 * seconds:.1f}, {1e3 * peer_seconds:.1f}",
                f"{errors[0]:.0e}, {errors[1]:.0e}",
                f"{own.call.memory_analysis().temp_size_in_bytes / 1e6:.2f}",
                f"{own.seconds:.0f}",
            ]


def receding() -> Iterator[list[Any]]:
    """Each lane is solved from the plain guess, and again one interval later from its last plan."""
    firsts = np.random.default_rng(0).uniform((0, -1), (1, 1), (_LANES, 2))
    solve, knots = solver(REGULATOR, _HORIZON), _HORIZON + 1
    cold = compile_ahead(jax.vmap(solve), firsts)
    solutions, seconds = best_of(cold.call, firsts)
    peer = ipopt.prepare(REGULATOR, _HORIZON, _IPOPT_TOLERANCE)
    answers, peer_seconds = timed(lambda: [peer(first) for first in firsts])
    gap = np.abs(solutions.x - np.array([answer.x for answer in answers])).max()

    def row(name: str, success: Any, steps: Any, seconds: float) -> list[Any]:
        return [name, np.sum(success), f"{np.mean(steps):.1f}", np.max(steps), f"{seconds:.2f}"]

    iterations = [answer.iterations for answer in answers]
    yield row("IPOPT in a loop", [answer.success for answer in answers], iterations, peer_seconds)
    name = f"trjax, within {gap:.0e} of it"
    yield row(name, solutions.success, solutions.stats.steps, seconds)
    serial = compile_ahead(lambda firsts: jax.lax.map(solve, firsts), firsts)
    singly, seconds = best_of(serial.call, firsts)
    yield row("The same under `lax.map`", singly.success, singly.stats.steps, seconds)

    plans = np.reshape(solutions.x, (_LANES, -1, knots))
    later = plans[:, :2, 1]
    again, seconds = best_of(cold.call, later)
    yield row("An interval later", again.success, again.stats.steps, seconds)
    shifted = np.concatenate([plans[:, :, 1:], plans[:, :, -1:]], axis=2).reshape(_LANES, -1)
    warm = compile_ahead(jax.vmap(solve), later, solutions.state)
    for name, x in (("with the state", solutions.x), ("with the state's x shifted", shifted)):
        state = solutions.state.moved_to(x)
        again, seconds = best_of(warm.call, later, state)
        yield row(f"The same {name}", again.success, again.stats.steps, seconds)


def main() -> None:
    parser = command.make_parser("problems.control", __doc__)
    parts = ("collocation", "receding")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    machine.use_one_core(options.cpu)
    jax.config.update("jax_enable_x64", True)
    chosen = options.parts
    if "collocation" in chosen:
        print("Pairs are trjax's figure and then IPOPT's. Rejected steps count for trjax alone.\n")
        header = [
            "Problem",
            "Intervals",
            "Status",
            "Steps",
            "ms",
            "KKT residual",
            "MB",
            "Compile, s",
        ]
        print(markdown.table(header, list(collocation())))
    if "receding" in chosen:
        print(markdown.table(["Solver", "Solved", "Mean steps", "Most", "s"], list(receding())))
    print(machine.describe(["trjax", "jax", "casadi"]))


if __name__ == "__main__":
    main()

"""Solve one problem in about the time allowed."""

from jax import Array

import trjax
from benchmarks.harness.timing import best_of, compile_ahead
from benchmarks.papers.lu_monteiro import paper, problems
from benchmarks.papers.lu_monteiro.records import Record
from benchmarks.problems.cutest.records import TIME_LIMIT

_TRIAL_STEPS = 200


def solve(name: str, time_limit: float, machine: str) -> Record:
    problem = problems.load(name)
    method = trjax.ModifiedBarrier(trjax.LBFGS(paper.MEMORY))

    def minimize(x0: Array, max_steps: Array) -> tuple[Array, Array, trjax.Stats]:
        solution = trjax.minimize(
            problem.fun,
            x0,
            method=method,
            bounds=problem.bounds,
            gtol=paper.GTOL,
            max_steps=max_steps,
        )
        return solution.value, solution.status, solution.stats

    # A compiled loop can't watch the clock, so a short trial turns the time into a step limit.
    call = compile_ahead(minimize, problem.x0, _TRIAL_STEPS).call
    (value, status, stats), seconds = best_of(call, problem.x0, _TRIAL_STEPS, repeats=1)
    if status == trjax.Status.MAX_STEPS and seconds < time_limit:
        steps = int(_TRIAL_STEPS * time_limit / seconds)
        (value, status, stats), seconds = best_of(call, problem.x0, steps, repeats=1)
    ending = TIME_LIMIT if status == trjax.Status.MAX_STEPS else trjax.Status(int(status)).name
    record = Record(
        name, time_limit, machine, ending, problem.n, float(value), _evaluations(stats), seconds
    )
    steps, goal = int(stats.steps), paper.goal(name)
    record.iterations = int(stats.subproblem_iters) / steps if steps else None
    if goal is not None and value <= goal:
        # Doubling, and then bisection to within a few percent.
        low, high = -1, 0
        while high < steps and call(problem.x0, high)[0] > goal:
            low, high = high, min(2 * high + 1, steps)
        while high - low > max(1, high // 32):
            middle = (low + high) // 2
            low, high = (middle, high) if call(problem.x0, middle)[0] > goal else (low, middle)
        record.evaluations_to_goal = _evaluations(call(problem.x0, high)[2])
    return record


def _evaluations(stats: trjax.Stats) -> int:
    return int(stats.value_evals + stats.grad_evals)

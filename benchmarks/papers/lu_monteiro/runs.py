"""Solve one problem in about the time allowed."""

import jax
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

    def minimize(x0: Array, max_steps: Array) -> tuple[Array, Array, Array]:
        solution = trjax.minimize(
            problem.fun,
            x0,
            method=method,
            bounds=problem.bounds,
            gtol=paper.GTOL,
            max_steps=max_steps,
        )
        return solution.x, solution.status, solution.stats.value_evals + solution.stats.grad_evals

    # A compiled loop can't watch the clock, so a short trial turns the time into a step limit.
    call = compile_ahead(minimize, problem.x0, _TRIAL_STEPS).call
    (x, status, evaluations), seconds = best_of(call, problem.x0, _TRIAL_STEPS, repeats=1)
    if status == trjax.Status.MAX_STEPS and seconds < time_limit:
        steps = int(_TRIAL_STEPS * time_limit / seconds)
        (x, status, evaluations), seconds = best_of(call, problem.x0, steps, repeats=1)
    ending = TIME_LIMIT if status == trjax.Status.MAX_STEPS else trjax.Status(int(status)).name
    value = float(jax.jit(problem.fun)(x))
    return Record(name, time_limit, machine, ending, problem.n, value, int(evaluations), seconds)

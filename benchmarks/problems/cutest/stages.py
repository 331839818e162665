"""The stages of a measurement, run in the worker and split so that each has its own time limit."""

import functools
import math
from typing import Any

from benchmarks.harness.timing import dispatch_synchronously
from benchmarks.problems.cutest import loader
from benchmarks.problems.cutest.solvers import SOLVERS
from benchmarks.problems.cutest.task import Outcome, Prepared, Task

# Short solves are noisy, so they are repeated until either of these is reached.
REPEAT_SECONDS = 0.3
MAX_RUNS = 10

dispatch_synchronously()
_last: list[Outcome] = []


def size(problem: str) -> int:
    return _problem(problem).n


def prepare(problem: str, solver: str, time_limit: float) -> tuple[float, float]:
    """Compile the solve. Returns the gradient tolerance and the compile time."""
    # The tolerance comes first: it warms JAX's tracing caches, which would count against
    # whichever solver ran first.
    return _task(problem, time_limit).gtol, _prepared(problem, solver, time_limit).compile_time


def solve(problem: str, solver: str, time_limit: float) -> dict[str, Any]:
    """Solve once. Returns fields of a `Record`."""
    outcome, seconds = _prepared(problem, solver, time_limit).run()
    _last[:] = [outcome]
    return {
        "status": outcome.status,
        "claimed_success": outcome.success,
        "counts": outcome.counts,
        "time": seconds,
    }


def judge(problem: str, time_limit: float) -> dict[str, Any]:
    """More fields, for the point that the last solve returned."""
    task, (outcome,) = _task(problem, time_limit), _last
    value, grad_norm = task.judge(outcome.x, outcome.multipliers)
    is_doubtful = outcome.status == "INFEASIBLE" and not task.is_least_violation(outcome.x)
    return {
        "status": outcome.status + ", unconfirmed" * is_doubtful,
        "value": value if math.isfinite(value) else None,
        "grad_norm": grad_norm if math.isfinite(grad_norm) else None,
    }


def best_time(problem: str, solver: str, time_limit: float, first_time: float) -> float:
    times = [first_time]
    while sum(times) < REPEAT_SECONDS and len(times) < MAX_RUNS:
        times.append(_prepared(problem, solver, time_limit).run()[1])
    return min(times)


_problem = functools.lru_cache(maxsize=1)(loader.load)


@functools.lru_cache(maxsize=1)
def _task(problem: str, time_limit: float) -> Task:
    return Task(_problem(problem), time_limit)


@functools.lru_cache(maxsize=1)
def _prepared(problem: str, solver: str, time_limit: float) -> Prepared:
    return SOLVERS[solver](_task(problem, time_limit))

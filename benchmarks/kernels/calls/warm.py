"""A tiny solve that has been compiled, beside `optax.lbfgs`."""

from statistics import median

import jax.numpy as jnp

from benchmarks.harness.markdown import duration, table
from benchmarks.kernels.calls.first import rosenbrock
from benchmarks.problems.cutest.loader import Problem
from benchmarks.problems.cutest.solvers import SOLVERS
from benchmarks.problems.cutest.task import Task

_SIZE, _GTOL, _ROUNDS = 4, 1e-6, 2000


def report() -> list[str]:
    task = Task(Problem("Rosenbrock", rosenbrock, jnp.zeros(_SIZE), None), 1.0)
    task.gtol = _GTOL
    solves = [SOLVERS[name](task) for name in ("optax.lbfgs", "trjax")]
    assert all(solve.run()[0].success for solve in solves)
    rounds = [[solve.run()[1] for solve in solves] for _ in range(_ROUNDS)]
    peer, ours = map(median, zip(*rounds, strict=True))
    return [
        "## A warm solve",
        f"For n = {_SIZE}, to a gradient of {_GTOL:g}: the median of {_ROUNDS} interleaved rounds.",
        table(
            ["`optax.lbfgs`", "trjax"], [[duration(peer), f"{duration(ours)}, {ours / peer:.2f}×"]]
        ),
    ]

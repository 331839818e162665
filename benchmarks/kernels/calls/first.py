"""Tracing and compiling with each kind of constraint, beside `optax.lbfgs` with none."""

from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness.markdown import duration, table
from benchmarks.problems.cutest.loader import Problem
from benchmarks.problems.cutest.solvers import SOLVERS
from benchmarks.problems.cutest.task import Task

_SIZES = (4, 1000)
_ROUNDS = 3


def report() -> list[str]:
    rows = []
    for n in _SIZES:
        jobs: dict[str, tuple[str, dict[str, Any]]] = {
            "`optax.lbfgs`": ("optax.lbfgs", {}),
            "trjax": ("trjax", {}),
            "No `gtol`": ("trjax-defaults", {}),
            "Bounds": ("trjax", {"bounds": (np.full(n, -2.0), np.full(n, 0.9))}),
            "An equality": ("trjax", {"equality": _room}),
            "An inequality": ("trjax", {"inequality": _room}),
        }
        rounds = [[_compile_time(n, *job) for job in jobs.values()] for _ in range(_ROUNDS)]
        peer, *ours = map(median, zip(*rounds, strict=True))
        rows.append([n, duration(peer), *(f"{duration(t)}, {t / peer:.2f}×" for t in ours)])
    return [
        "## The first call",
        f"On the chained Rosenbrock function: the median of {_ROUNDS} interleaved rounds.",
        table(["n", *jobs], rows),
    ]


def _compile_time(n: int, solver: str, constraints: dict[str, Any]) -> float:
    jax.clear_caches()
    task = Task(Problem("Rosenbrock", rosenbrock, jnp.zeros(n), None, **constraints), 1.0)
    _ = task.gtol  # It compiles too, and is no part of either solver.
    return SOLVERS[solver](task).compile_time


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _room(x: jax.Array) -> jax.Array:
    return 1 - jnp.sum(x**2, keepdims=True)

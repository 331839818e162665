"""One tiny solve, beside `optax.lbfgs`, which stops at a gradient of 1e-6."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import trjax
from benchmarks.kernels.calls.answer import with_optax
from benchmarks.kernels.calls.first import rosenbrock
from benchmarks.problems.batches.race import Row, race

_START, _REPEATS = np.zeros(4), 1000


def _by_trjax(start: Array, gtol: float | None = None) -> tuple[Array, Array, Array]:
    sol = trjax.minimize(rosenbrock, start, gtol=gtol)
    return sol.x, sol.success, sol.stats.steps


def _by_optax(start: Array) -> tuple[Array, Array, Any]:
    x = with_optax(start)
    return x, jnp.max(jnp.abs(jax.grad(rosenbrock)(x))) <= 1e-6, jnp.nan


def rows() -> list[Row]:
    solvers = {
        "trjax": _by_trjax,
        "trjax with `gtol=1e-6`": lambda start: _by_trjax(start, 1e-6),
        "`optax.lbfgs`": _by_optax,
    }
    return race(solvers, (_START,), lambda x: np.abs(x - 1).max(), repeats=_REPEATS)

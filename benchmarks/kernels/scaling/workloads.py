"""Solves with a known answer, whose difficulty doesn't depend on their size."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import trjax

_GTOL = 1e-3


class Workload(NamedTuple):
    """`solve` maps the answer to a `Solution`. The powers are those of the size, in the manual."""

    solve: Callable[[Array], Any]
    size: int
    time_power: int = 1
    memory_power: int = 1
    is_batch: bool = False

    def answer(self, size: int, dtype: str) -> Array:
        shape = (size, 4) if self.is_batch else (size,)
        return jax.random.uniform(jax.random.key(0), shape, dtype, 1, 2)


def _residual(x: Array, answer: Array) -> tuple[Array, Array]:
    error = x - answer
    return error + error**3 / 3, 2 * jnp.diff(error)


def _objective(x: Array, answer: Array) -> Array:
    return 0.5 * sum(jnp.sum(part**2) for part in _residual(x, answer))


def _minimize(answer: Array, **options: Any) -> Any:
    return trjax.minimize(_objective, 0 * answer, answer, gtol=_GTOL, **options)


def _fit(answer: Array, **options: Any) -> Any:
    return trjax.least_squares(_residual, 0 * answer, answer, gtol=_GTOL, **options)


def _every_tenth(x: Array, answer: Array) -> Array:
    return (x - answer)[::10]


def _with(method: Any) -> Callable[[Array], Any]:
    return partial(_minimize, method=method)


_USUAL = 10_000
WORKLOADS = {
    "`Newton()`, matrix-free": Workload(_minimize, _USUAL),
    "`Newton()`, with bounds": Workload(partial(_minimize, bounds=(0, 2)), _USUAL),
    "`Newton()`, with n/10 equalities": Workload(partial(_minimize, equality=_every_tenth), _USUAL),
    "`Newton(GLTR())`": Workload(_with(trjax.Newton(trjax.GLTR())), _USUAL),
    "`Newton(IPSSM())`": Workload(_with(trjax.Newton(trjax.IPSSM())), _USUAL),
    "`Newton(bandwidth=1)`": Workload(_with(trjax.Newton(bandwidth=1)), _USUAL),
    "`LBFGS()`": Workload(_with(trjax.LBFGS()), _USUAL),
    "`LSR1()`": Workload(_with(trjax.LSR1()), _USUAL),
    "`GaussNewton()`, sparse": Workload(_fit, _USUAL),
    "`Newton(MoreSorensen())`": Workload(_with(trjax.Newton(trjax.MoreSorensen())), 64, 3, 2),
    "`GaussNewton()`, dense": Workload(_fit, 20, 3, 2),
    "`BFGS()`": Workload(_with(trjax.BFGS()), 250, 2, 2),
    "`Newton()`, lanes of 4 variables": Workload(jax.vmap(_minimize), 1000, is_batch=True),
    "`GaussNewton()`, lanes of 4 variables": Workload(jax.vmap(_fit), 1000, is_batch=True),
}

"""Feasible problems whose slope is infinite on a bound. Here `INFEASIBLE` is a false claim too."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from jax import Array

import trjax

_SIZE = 12
_METHODS = {
    "AugmentedLagrangian": None,
    "AugmentedLagrangian, matrix-free": trjax.Newton(trjax.Steihaug()),
    "AugmentedLagrangian with LBFGS": trjax.LBFGS(),
    "QuadraticPenalty": trjax.QuadraticPenalty(),
}


def _verdict(sol: trjax.Solution, least: float) -> tuple[bool, bool]:
    if sol.status == trjax.Status.INFEASIBLE:
        return True, False
    tolerance = 3 * np.finfo(sol.x.dtype).eps ** 0.5
    is_right = abs(sol.value - least) <= tolerance * (1 + abs(least)) and sol.violation <= tolerance
    return bool(sol.success), bool(is_right)


def _negative_entropy(p: Array, levels: Array, mean: Array) -> Array:
    return jnp.sum(p * jnp.log(p))


def _total(p: Array, levels: Array, mean: Array) -> Array:
    return jnp.sum(p) - 1


def _spare(p: Array, levels: Array, mean: Array) -> Array:
    return mean - levels @ p


def _gibbs(levels: np.ndarray, mean: float) -> np.ndarray:
    def weights(beta: float) -> np.ndarray:
        return scipy.special.softmax(-beta * levels)

    return weights(scipy.optimize.brentq(lambda beta: levels @ weights(beta) - mean, 0, 1e3))


def _entropy(method: str, dtype: str, seeds: Iterable[int]) -> Iterator[tuple[bool, bool]]:
    options: dict[str, Any] = {"bounds": (0, 1), "equality": _total, "inequality": _spare}
    for seed in seeds:
        rng = np.random.default_rng(seed)
        levels = np.cumsum(rng.uniform(0.5, 1.5, _SIZE)).astype(dtype)
        mean = np.asarray(levels[0] + 10 ** rng.uniform(-0.7, 0.5), dtype)
        start = np.full(_SIZE, 1 / _SIZE, dtype)
        sol = trjax.minimize(
            _negative_entropy, start, (levels, mean), method=_METHODS[method], **options
        )
        yield _verdict(sol, -scipy.special.entr(_gibbs(levels.astype(float), float(mean))).sum())


def _cost(x: Array, prices: Array, floors: Array) -> Array:
    return prices @ jnp.sqrt(x)


def _above(x: Array, prices: Array, floors: Array) -> Array:
    # The last row is switched off.
    return jnp.append(x - floors, jnp.inf - x[0])


def _roots(method: str, dtype: str, seeds: Iterable[int]) -> Iterator[tuple[bool, bool]]:
    options: dict[str, Any] = {"bounds": (0, None), "inequality": _above}
    for seed in seeds:
        rng = np.random.default_rng(seed)
        prices, floors, start = (
            10 ** rng.uniform([[-1], [-2], [0]], [[1], [0], [1]], (3, 3))
        ).astype(dtype)
        sol = trjax.minimize(_cost, start, (prices, floors), method=_METHODS[method], **options)
        yield _verdict(sol, prices.astype(float) @ np.sqrt(floors.astype(float)))


FAMILIES = {"Maximum entropy": _entropy, "Square roots above floors": _roots}
SOLVERS = dict.fromkeys(FAMILIES, tuple(_METHODS))

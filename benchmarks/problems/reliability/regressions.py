"""Linear regressions on raw data, judged in 120 digits on the data as the dtype has rounded them.

With columns of equal length, the condition number of the Hessian is up to 1/eps².
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import mpmath
import numpy as np
from jax import Array

from benchmarks.problems.reliability import methods

_ROWS, _COLUMNS, _MANY = 40, 4, 200


class Regression(NamedTuple):
    design: np.ndarray
    response: np.ndarray
    start: np.ndarray
    independent: int
    """The leading columns that span the others, but for rounding."""


def _finish(rng: np.random.Generator, design: np.ndarray, shapes: np.ndarray) -> Regression:
    """`shapes` spans what `design` does, and is well conditioned."""
    signal = shapes @ rng.standard_normal(shapes.shape[1])
    noise = rng.choice([0, 1e-3, 0.1, 1]) * rng.standard_normal(len(signal))
    size = design.shape[1]
    start = [np.zeros(size), np.ones(size), rng.standard_normal(size)][rng.integers(3)]
    return Regression(design, signal + noise, start, shapes.shape[1])


def ordinary(rng: np.random.Generator, eps: float, _: float) -> Regression:
    shapes = np.column_stack([np.ones(_ROWS), rng.standard_normal((_ROWS, _COLUMNS - 1))])
    offsets = np.append(0, rng.uniform(-10, 10, _COLUMNS - 1))
    return _finish(rng, (shapes + offsets) * 10 ** rng.uniform(-2, 2, _COLUMNS), shapes)


def uncentred(rng: np.random.Generator, eps: float, _: float) -> Regression:
    shapes = np.column_stack([np.ones(_ROWS), rng.standard_normal((_ROWS, _COLUMNS - 1))])
    offsets = np.append(0, (0.2 / eps) ** rng.uniform(0, 1, _COLUMNS - 1))
    offsets[2:] *= rng.integers(2, size=_COLUMNS - 2)
    units = np.append(1, 10 ** rng.uniform(-3, 4, _COLUMNS - 1))
    return _finish(rng, (shapes + offsets) * units, shapes)


def polynomial(rng: np.random.Generator, eps: float, _: float) -> Regression:
    t = np.linspace(-1, 1, _ROWS)
    offset = 0.25 * (1 / eps) ** (rng.uniform() / (_COLUMNS - 1))
    design = np.vander((t + offset) * 10 ** rng.uniform(-1, 1), _COLUMNS, increasing=True)
    return _finish(rng, design, np.polynomial.legendre.legvander(t, _COLUMNS - 1))


def units(rng: np.random.Generator, eps: float, widest: float) -> Regression:
    design, response, start, rank = ordinary(rng, eps, widest)
    unit = widest ** rng.uniform(-1, 1)
    if rng.integers(2):
        return Regression(design * unit, response * unit, start, rank)
    return Regression(design, response * unit, start * rng.choice([1, unit]), rank)


def redundant(rng: np.random.Generator, eps: float, _: float) -> Regression:
    rank = rng.integers(2, _COLUMNS)
    shapes = np.column_stack([np.ones(_ROWS), rng.standard_normal((_ROWS, rank - 1))])
    size = (rank, _COLUMNS - rank)
    mixing = rng.standard_normal(size) if rng.integers(2) else rng.integers(-1, 2, size)
    design = np.column_stack([shapes, shapes @ mixing])
    return _finish(rng, design * 10 ** rng.uniform(-1, 1, _COLUMNS), shapes)


def _residual(x: Array, design: Array, response: Array) -> Array:
    """Any variables beyond the design's own have an easy problem to themselves."""
    rest = x[design.shape[1] :]
    weights = jnp.linspace(1, 3, len(rest), dtype=x.dtype)
    return jnp.append(design @ x[: design.shape[1]] - response, weights * (rest - 1 / weights))


def _value(x: Array, design: Array, response: Array) -> Array:
    return jnp.sum(_residual(x, design, response) ** 2)


@mpmath.workdps(120)
def is_right(x: np.ndarray, design: np.ndarray, response: np.ndarray, rank: int) -> bool:
    """Whether the excess over the least sum of squares is small beside it, or beside the data's."""
    if not np.isfinite(x).all():
        return False
    eps = float(np.finfo(x.dtype).eps)
    matrix, y = mpmath.matrix(design.tolist()), mpmath.matrix(response.tolist())
    basis = matrix[:, :rank]
    best = mpmath.inverse(basis.T * basis) * (basis.T * y)
    least = mpmath.norm(basis * best - y) ** 2
    found = mpmath.norm(matrix * mpmath.matrix(x[: matrix.cols].tolist()) - y) ** 2
    rest = x[matrix.cols :] * np.linspace(1, 3, len(x) - matrix.cols) - 1
    return found + rest @ rest - least <= eps**0.25 * least + eps**0.5 * mpmath.norm(y) ** 2


def _run(
    draw: Callable[..., Regression], size: int, method: str, dtype: str, seeds: Iterable[int]
) -> Iterator[tuple[bool, bool]]:
    # A scalar objective must itself be in range, where a residual's squares need not.
    widest = 1e12 if dtype == "float32" and method in methods.MINIMISERS else 1e25
    for seed in seeds:
        problem = draw(np.random.default_rng(seed), float(np.finfo(dtype).eps), widest)
        design, response = problem.design.astype(dtype), problem.response.astype(dtype)
        start = np.pad(problem.start, (0, size - _COLUMNS)).astype(dtype)
        sol = methods.solve(method, _value, _residual, start, (design, response))
        yield bool(sol.success), is_right(np.asarray(sol.x), design, response, problem.independent)


FAMILIES = {
    "Ordinary regression": functools.partial(_run, ordinary, _COLUMNS),
    "Redundant columns": functools.partial(_run, redundant, _COLUMNS),
    "Uncentred columns": functools.partial(_run, uncentred, _COLUMNS),
    "Raw polynomial": functools.partial(_run, polynomial, _COLUMNS),
    "Extreme units": functools.partial(_run, units, _COLUMNS),
    "Uncentred, among 200 variables": functools.partial(_run, uncentred, _MANY),
}
SOLVERS = dict.fromkeys(FAMILIES, (*methods.MINIMISERS, *methods.FITTERS))

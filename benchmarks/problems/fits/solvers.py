"""One fit by each solver. Each returns the parameters and whether it claims success."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax import Array

import trjax
from benchmarks.problems.fits import curves

_OPTIMISTIX_TOLERANCES = {"float64": 1e-8, "float32": 1e-4}


def with_trjax(
    start: Array, data: Array, gtol: Array | None = None, bounded: bool = False
) -> tuple[Array, Array]:
    bounds = tuple(side.astype(start.dtype) for side in curves.BOUNDS) if bounded else None
    solution = trjax.least_squares(_residual, start, (data,), gtol=gtol, bounds=bounds)
    return solution.x, solution.success


def with_optimistix(start: Array, data: Array) -> tuple[Array, Array]:
    tolerance = _OPTIMISTIX_TOLERANCES[start.dtype.name]
    solver = optimistix.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
    solution = optimistix.least_squares(_residual, solver, start, data, throw=False)
    return solution.value, solution.result == optimistix.RESULTS.successful


def with_scipy(start: np.ndarray, data: np.ndarray, **keywords: Any) -> tuple[np.ndarray, bool]:
    result = scipy.optimize.least_squares(
        curves.residual, start, curves.jacobian, args=(data,), **keywords
    )
    return result.x, result.success


def _residual(params: Array, data: Array) -> Array:
    return curves.residual(params, data, jnp)

"""A batch of damped cosines. The error is the worst parameter's, against NumPy's own fits."""

import jax
import jax.numpy as jnp
import lineax
import optimistix
from jax import Array

from benchmarks.device.job import OURS, Job
from benchmarks.problems.fits import curves, solvers

_TOLERANCES = {"float32": 1e-3, "float64": 1e-6}
_PEER_TOLERANCES = {"float32": 1e-3, "float64": 1e-6}


def build(is_small: bool, dtype: str) -> Job:
    lanes = 200 if is_small else 10_000
    batch = curves.draw(lanes, dtype=dtype)
    return Job(
        f"{lanes:,} × 4 parameters",
        (batch.starts, batch.data),
        {OURS: jax.vmap(solvers.with_trjax), "Optimistix LM": jax.vmap(_with_optimistix)},
        lambda found: batch.errors(found).max(),
        _TOLERANCES[dtype],
    )


def _with_optimistix(start: Array, data: Array) -> tuple[Array, Array]:
    tolerance = _PEER_TOLERANCES[start.dtype.name]
    # The normal equations are accurate enough here, and quicker than its default QR.
    linear_solver = lineax.Normal(lineax.Cholesky())
    solution = optimistix.least_squares(
        lambda params, data: curves.residual(params, data, jnp),
        optimistix.LevenbergMarquardt(tolerance, tolerance, linear_solver=linear_solver),
        start,
        data,
        throw=False,
    )
    return solution.value, solution.result == optimistix.RESULTS.successful

"""Matrix-free Newton on a long chain.

Optimistix has no such minimiser, so it finds a root of the gradient, without a safeguard.
"""

import jax
import jax.numpy as jnp
import lineax
import optimistix
from jax import Array

import trjax
from benchmarks.device import chain
from benchmarks.device.job import Job

_FORCING = 0.1


def build(is_small: bool, dtype: str, times: int = 1) -> Job:
    peers = {"Optimistix Newton": _with_optimistix}
    return chain.job(is_small, dtype, times, trjax.Newton(trjax.Steihaug()), peers)


def _with_optimistix(rest: Array) -> tuple[Array, Array]:
    tolerance = chain.TOLERANCES[rest.dtype.name]
    # It tests the last step and the gradient before it, which are both a step behind.
    linear_solver = lineax.CG(_FORCING, tolerance, norm=optimistix.two_norm, max_steps=None)
    solution = optimistix.root_find(
        jax.grad(chain.energy),
        optimistix.Newton(0.0, tolerance / _FORCING, linear_solver=linear_solver),
        jnp.zeros_like(rest),
        rest,
        max_steps=30,
        throw=False,
        tags=frozenset({lineax.positive_semidefinite_tag}),
    )
    return solution.value, solution.result == optimistix.RESULTS.successful

"""The large problem that Newton's method and L-BFGS share: a chain of stiffening springs.

Its minimiser is chosen, and the error is the largest distance of a variable from it. Its difficulty
doesn't grow with its size, so a CPU can be timed on it too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import trjax
from benchmarks.device.job import OURS, Job

TOLERANCES = {"float32": 1e-3, "float64": 1e-6}
"""The Hessian is I plus a diagonally dominant part, so no error exceeds the gradient's max norm."""


def energy(x: Array, rest: Array) -> Array:
    shift = x - rest
    return jnp.sum(shift**2 / 2 + shift**4 / 4) + jnp.sum(jnp.diff(shift) ** 2) / 2


def job(
    is_small: bool, dtype: str, times: int, method: Any, peers: dict[str, Callable[..., Any]]
) -> Job:
    variables = times * (10**4 if is_small else 10**7)
    rest = np.random.default_rng(0).uniform(-1, 1, variables).astype(dtype)
    return Job(
        f"{variables:,} variables",
        (rest,),
        {OURS: partial(_solve, method), **peers},
        lambda x: abs(x - rest).max(),
        TOLERANCES[dtype],
    )


def _solve(method: Any, rest: Array) -> tuple[Array, Array]:
    gtol = TOLERANCES[rest.dtype.name]
    solution = trjax.minimize(energy, jnp.zeros_like(rest), rest, method=method, gtol=gtol)
    return solution.x, solution.success

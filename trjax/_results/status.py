"""How a solve ended."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """The outcome of a solve. Results hold it as an integer array, so compare with `==`."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    INVALID_INPUT = 6
    STOPPED = 7


RUNNING = -1
"""A solve that goes on."""


def first_status(*cases: tuple[Array, int], otherwise: Array | int) -> Array:
    """The status or reason of the first case whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, np.int32(code), status)
    return status

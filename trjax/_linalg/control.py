"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if the condition holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. A loop of at most one turn is skipped
    whenever no lane needs it.
    """
    _, value = lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), update(carry[1])),
        (condition, value),
    )
    return value


def count(number: Array | int = 0) -> Array:
    """A counter, whose dtype doesn't depend on whether x64 is on."""
    return jnp.asarray(number, jnp.int32)

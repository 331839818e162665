"""Mapping a function over the columns of a matrix, within a bound on memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def map_columns(function: Callable[[Array], Array], number: int) -> Array:
    """The function of each index, in batches that keep a data-heavy objective within memory."""
    indices, traced = jnp.arange(number), jax.jit(function)
    batch = 2**20 // _widest_value(traced, indices[0])
    if batch >= number:
        return jax.vmap(traced)(indices)
    # A remainder would compile the function a second time.
    divisor = max(size for size in range(1, max(batch, 1) + 1) if number % size == 0)
    return jax.lax.map(traced, indices, batch_size=divisor if divisor > 1 else None)


def _widest_value(function: Callable[[Array], Array], argument: Array) -> int:
    """The number of entries in the largest array that the function computes."""

    def widest(jaxpr: Any) -> int:
        sizes = [getattr(out.aval, "size", 1) for eqn in jaxpr.eqns for out in eqn.outvars]
        inner = [value for eqn in jaxpr.eqns for value in eqn.params.values()]
        return max([1, *sizes, *(widest(value) for value in inner if hasattr(value, "eqns"))])

    return widest(jax.make_jaxpr(function)(argument))

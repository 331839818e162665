"""Indexing by tables that are known to be in range, which spares a CPU half the time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(values: Array | np.ndarray, index: Any) -> Array:
    return jnp.asarray(values).at[index].get(**_TRUSTED)


def add_at(values: Array, index: Any, terms: Array) -> Array:
    return values.at[index].add(terms, **_TRUSTED)


def add_runs(values: Array, starts: Array, terms: Array) -> Array:
    """The terms in order, cut into as many equal runs as there are starts."""
    if terms.size == starts.size:
        return add_at(values, starts, terms)
    windows = lax.ScatterDimensionNumbers((1,), (), (0,))
    runs = terms.reshape(starts.size, -1)
    return lax.scatter_add(values, starts.reshape(-1, 1), runs, windows, mode=_TRUSTED["mode"])


def set_at(values: Array, index: Any, new: Array) -> Array:
    """No place may be named twice."""
    return values.at[index].set(new, unique_indices=True, **_TRUSTED)

"""Indexing by tables that are known to be in range, which spares a CPU half the time."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..control import by_platform
from ..deferred import deferred

_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(values: Array | np.ndarray, index: Any) -> Array:
    return jnp.asarray(values).at[index].get(**_TRUSTED)


def add_at(values: Array, index: Any, terms: Array) -> Array:
    return values.at[index].add(terms, **_TRUSTED)


def add_in_order(values: Array, index: np.ndarray, terms: Array) -> Array:
    """`add_at` for a vector and a known table, with the same rounding in every run on a GPU."""

    def by_gathers(values: Array, terms: Array) -> Array:
        return deferred(functools.partial(_add_by_gathers, index), len(values), values, terms)

    return by_platform(values, terms, cpu=lambda a, b: add_at(a, index, b), accelerator=by_gathers)


def _add_by_gathers(index: np.ndarray, values: Array, terms: Array) -> Array:
    """Places with about as many terms share a table, so that padding at most doubles the work."""
    order = np.argsort(index, axis=None, kind="stable")
    places, starts, numbers = np.unique(index.ravel()[order], return_index=True, return_counts=True)
    padded, widths = jnp.pad(terms.ravel(), (0, 1)), 2 ** np.ceil(np.log2(numbers)).astype(int)
    for width in np.unique(widths):
        own, ranks = widths == width, np.arange(width)
        table = order[np.minimum(starts[own, None] + ranks, len(order) - 1)]
        table = np.where(ranks < numbers[own, None], table, len(order)).astype(np.int32)
        sums = jnp.sum(take(padded, table), axis=1)
        values = values.at[places[own]].add(sums, unique_indices=True, **_TRUSTED)
    return values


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

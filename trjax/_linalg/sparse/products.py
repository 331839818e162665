"""Products with a sparse matrix whose positions are known, with as little scattering as can be.

XLA scatters entry by entry, gathers several times as fast, and slices faster still.
"""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from .indexing import add_in_order, take

_MAX_LAYERS = 32
_FULL = 0.25
"""The share of its rows that must have an entry in a layer."""


def product_with(
    values: Array, rows: np.ndarray, columns: np.ndarray, size: int
) -> Callable[[Array], Array]:
    """v ↦ Av. A layer is a diagonal if most entries lie on a few, or else one entry of each row."""
    offsets, diagonals = np.unique(columns - rows, return_inverse=True)
    is_banded = len(offsets) <= min(_MAX_LAYERS, len(rows) / (_FULL * size))
    if is_banded:
        is_repeat = _ranks(diagonals * size + rows) > 0
        layers, count = np.where(is_repeat, -1, diagonals), len(offsets)
    else:
        layers = _ranks(rows)
        count = min(int(np.sum(np.bincount(layers) >= _FULL * size)), _MAX_LAYERS)
    is_kept = (layers >= 0) & (layers < count)
    kept, rest = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)

    sources = np.full((count, size), len(rows), np.int32)
    partners = np.tile(np.arange(size, dtype=np.int32), (count, 1))
    sources[layers[kept], rows[kept]], partners[layers[kept], rows[kept]] = kept, columns[kept]
    padded = jnp.pad(values, (0, 1))
    weights, others = [take(padded, layer) for layer in sources], take(values, rest)

    def product(v: Array) -> Array:
        if is_banded:
            reach = int(np.max(np.abs(offsets), initial=0))
            wide = jnp.pad(v, reach)
            factors = [wide[reach + offset :][:size] for offset in offsets]
        else:
            factors = [take(v, layer) for layer in partners]
        terms = map(operator.mul, weights, factors)
        total = functools.reduce(operator.add, terms, jnp.zeros_like(v))
        return (
            add_in_order(total, rows[rest], others * take(v, columns[rest])) if len(rest) else total
        )

    return product


def _ranks(groups: np.ndarray) -> np.ndarray:
    """How many earlier items are of the same group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks

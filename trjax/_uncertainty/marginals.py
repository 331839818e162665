"""Blocks of GΣGᵀ, where Σ = (JᵀJ)⁻¹ is never formed.

The variables that each block depends on join the pattern of JᵀJ, so the entries of Σ that it needs
are among those of the sparse factor.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg import dense, tree, varying
from .._linalg.cholesky.analysis import MAX_FACTOR_ENTRIES, analyse
from .._linalg.sparse.graphs import Graph, membership
from .._linalg.sparse.indexing import take
from .._linalg.sparse.pattern import Entries, pattern_of, positions_in, shape_of
from .._linalg.sparse.rectangular import Rectangular
from .._linalg.tree import Vector

_SHIFTS = (16, 32)
"""The rounding units added to a unit diagonal. What they change shows what rounding may."""
_TRUSTED = 0.01
"""A variance that changes by more than this part is not determined."""

TOO_LARGE = (
    f"The sparse factor for these blocks would hold more than {MAX_FACTOR_ENTRIES:,} numbers. Each "
    "block, which is a last axis of `of(x)`, and each residual must depend on few variables."
)


def marginals(
    normal: tuple[Array, Entries], select: Callable[[Vector], Any], graph: Graph, like: Vector
) -> Any:
    """`normal` is JᵀJ, `select` is v ↦ Gv, and `graph` the pattern of G."""
    shapes, structure = jax.tree.flatten(jax.eval_shape(select, like))
    ends = np.cumsum([shape.size for shape in shapes])
    widths = [shape.shape[-1] if shape.ndim else 1 for shape in shapes]
    rows = [graph[end - shape.size : end] for shape, end in zip(shapes, ends, strict=True)]
    supports = [_supports(part, width) for part, width in zip(rows, widths, strict=True)]
    if sum(len(own) * own.shape[1] ** 2 for own in supports) > MAX_FACTOR_ENTRIES:
        raise ValueError(TOO_LARGE)
    (entries, known), size = normal, tree.size(like)
    pairs = [np.broadcast_arrays(own[:, :, None], own[:, None, :]) for own in supports]
    sides = zip((known.rows, known.columns), *pairs, strict=True)
    high, low = (np.concatenate([part.ravel() for part in side]) for side in sides)
    pattern = pattern_of(high, low, size)
    analysis = analyse(pattern)
    if analysis is None:
        raise ValueError(TOO_LARGE)

    units = lax.rsqrt(tree.nonzero(lax.stop_gradient(take(entries, known.diagonal))))
    entries = take(jnp.pad(entries, (0, 1)), known.positions(pattern.rows, pattern.columns))
    entries *= take(units, pattern.rows) * take(units, pattern.columns)
    slopes = _slopes(select, graph, like) * take(units, graph.indices)
    keys = np.append(np.ravel_multi_index(positions_in(graph), shape_of(graph)), -1)
    factors = []
    for own, width, end in zip(supports, widths, ends, strict=True):
        numbers = np.arange(end - len(own) * width, end).reshape(len(own), width, 1)
        wanted = np.where(own[:, None] < size, numbers * size + own[:, None], -1)
        found = np.searchsorted(keys[:-1], wanted)
        factors.append(
            take(jnp.pad(slopes, (0, 1)), np.where((keys[found] == wanted), found, len(slopes)))
        )

    def with_shift(shift: Array) -> list[Array]:
        factor = analysis.factor(entries, jnp.full(size, shift))
        inverse = jnp.pad(factor.selected_inverse(), (0, 1))
        middles = [take(inverse, pattern.positions(*pair)) for pair in pairs]
        return [
            dense.matmul(dense.matmul(g, z), g.mT) for g, z in zip(factors, middles, strict=True)
        ]

    found = lax.map(with_shift, tree.eps(entries) * jnp.array(_SHIFTS, entries.dtype))
    return structure.unflatten(
        _unshifted(*both).reshape(shape.shape + shape.shape[-1:])
        for both, shape in zip(found, shapes, strict=True)
    )


def _supports(rows: Graph, width: int) -> np.ndarray:
    """The columns of each run of so many rows, padded with one past the last."""
    count, size = shape_of(rows)
    blocks = Graph(membership(np.arange(count) // max(width, 1)).T @ rows).sorted_indices()
    lengths = np.diff(blocks.indptr)
    if len(lengths) * int(lengths.max(initial=0)) ** 2 > MAX_FACTOR_ENTRIES:
        raise ValueError(TOO_LARGE)
    padded = np.full((len(lengths), lengths.max(initial=1)), size)
    padded[np.arange(padded.shape[1]) < lengths[:, None]] = blocks.indices
    return padded


def _slopes(select: Callable[[Vector], Any], graph: Graph, like: Vector) -> Array:
    def push(v: Array) -> Array:
        return tree.flatten(select(tree.unflatten(v, like))).astype(v.dtype)

    pull = varying.taking(like, jax.linear_transpose(push, tree.flatten(like)))
    return Rectangular(graph).values(push, lambda w: pull(w)[0], tree.dtype(like))


def _unshifted(first: Array, second: Array) -> Array:
    """The second shift is twice the first, so this is the blocks' limit for none."""
    variances, others = (jnp.diagonal(part, axis1=1, axis2=2) for part in (first, second))
    is_known = jnp.abs(variances - others) <= _TRUSTED * variances
    blocks = first + first.mT - 0.5 * (second + second.mT)
    unknown = jnp.where(jnp.eye(first.shape[-1], dtype=bool), jnp.inf, jnp.nan).astype(first.dtype)
    return jnp.where(is_known[:, :, None] & is_known[:, None, :], blocks, unknown[None])

"""JᵀJ for a sparse Jacobian J, from one product for each colour of its columns, or from a `Chain`.

Rows with the same columns form a dense block B, which adds BᵀB. Blocks are padded to a few shapes.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import tree
from ..tree import Vector
from .chain import Chain
from .colouring import colour_columns
from .graphs import Graph, ceil_divide, graph_of, group_rows, ranges, starts_of
from .indexing import add_at, take
from .pattern import Entries, pattern_of, positions_in, shape_of

_SHAPES = 3
_TALLEST = 8
_DENSE_ROWS, _DENSE_LENGTH = 16, 64
"""So many rows may be set aside, if they are this long and four times as long as the rest."""


class _Blocks(NamedTuple):
    rows: np.ndarray
    """(height, blocks), or -1 for padding."""
    columns: np.ndarray
    """(width, blocks), likewise."""
    targets: np.ndarray
    """Where each entry of BᵀB's lower triangle goes among those of JᵀJ."""
    terms: np.ndarray | None
    """With a chain, the terms of each entry of B."""


@dataclasses.dataclass(frozen=True)
class JacobianPattern:
    """The bytes of the sorted numbers n·i + j."""

    shape: tuple[int, int]
    packed: bytes = dataclasses.field(repr=False)
    chain: Chain | None = dataclasses.field(default=None, repr=False)
    dense_rows: int = _DENSE_ROWS

    @staticmethod
    def of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> "JacobianPattern":
        is_inside = (rows < shape[0]) & (columns < shape[1])
        keys = np.sort((rows.astype(np.int64) * shape[1] + columns)[is_inside])
        return JacobianPattern(shape, keys[np.diff(keys, prepend=-1) > 0].tobytes())

    def checked(self, shape: tuple[int, int]) -> "JacobianPattern":
        if self.shape != shape:
            raise ValueError(
                f"`sparsity` is {self.shape[0]} × {self.shape[1]}, but the Jacobian of the real "
                f"residuals in the real variables is {shape[0]} × {shape[1]}."
            )
        return self

    def with_all_rows(self) -> "JacobianPattern":
        return JacobianPattern(self.shape, self.packed, dense_rows=0)

    @functools.cached_property
    def graph(self) -> Graph:
        """Without the few dense rows, which would fill JᵀJ. The solver's iteration adds them."""
        rows, columns = np.divmod(np.frombuffer(self.packed, np.int64), self.shape[1])
        lengths = np.bincount(rows, minlength=self.shape[0])
        usual = np.sort(lengths)[-min(self.dense_rows + 1, len(lengths))]
        is_kept = (lengths <= max(4 * usual, _DENSE_LENGTH))[rows]
        return graph_of(rows[is_kept], columns[is_kept], self.shape)

    @property
    def is_whole(self) -> bool:
        return 8 * self.graph.nnz == len(self.packed)

    @functools.cached_property
    def _groups(self) -> tuple[np.ndarray, Graph]:
        groups, firsts = group_rows(self.graph)
        return groups, self.graph[firsts]

    @property
    def pairs(self) -> int:
        """The entries in the lower triangles of all BᵀB."""
        widths = np.diff(self._groups[1].indptr).astype(int)
        return int(np.sum(widths * (widths + 1) // 2))

    @functools.cached_property
    def normal(self) -> Entries:
        _, blocks = self._groups
        return pattern_of(*positions_in(blocks.T @ blocks), self.shape[1])

    @functools.cached_property
    def colours(self) -> np.ndarray:
        return colour_columns(self.graph)

    @property
    def products(self) -> int:
        return sum(self.chain.passes) if self.chain else int(self.colours.max()) + 1

    @functools.cached_property
    def blocks(self) -> list[_Blocks]:
        groups, columns = self._groups
        widths, heights = np.diff(columns.indptr), np.bincount(groups)
        by_group, limits = np.argsort(groups, kind="stable"), _choose_widths(widths)
        found = []
        for narrower, width in itertools.pairwise((0, *limits)):
            chosen = np.flatnonzero((narrower < widths) & (widths <= width))
            height = min(
                range(1, _TALLEST + 1),
                key=lambda h: (h + 4) * np.sum(ceil_divide(heights[chosen], h)),
            )
            pieces = ceil_divide(heights[chosen], height)
            group, first = np.repeat(chosen, pieces), height * ranges(0, pieces)
            rows = _padded(
                by_group, starts_of(heights)[group] + first, heights[group] - first, height
            )
            own = _padded(columns.indices, columns.indptr[group], widths[group], width)
            high, low = (own[:, side].astype(np.int64) for side in np.tril_indices(width))
            targets = np.searchsorted(self.normal.keys, high * self.shape[1] + low)
            targets = np.where(high < 0, len(self.normal.keys), targets).astype(np.int32)
            terms = self.chain and self.chain.places(rows.T[:, None], own.T[None])
            found.append(_Blocks(rows.T, own.T, targets.T, terms))
        return found


def as_jacobian_pattern(sparsity: Any) -> JacobianPattern | None:
    if sparsity is None:
        return None
    shape = shape_of(sparsity)
    if len(shape) != 2:
        raise ValueError(f"`sparsity` must be a matrix, dense or sparse, not of shape {shape}.")
    return JacobianPattern.of(*positions_in(sparsity), shape)


def _padded(values: np.ndarray, starts: np.ndarray, lengths: np.ndarray, size: int) -> np.ndarray:
    places = np.arange(size)
    found = values.take(starts[:, None] + places, mode="clip")
    return np.where(places < lengths[:, None], found, -1).astype(np.int32)


def _choose_widths(widths: np.ndarray) -> tuple[int, ...]:
    kinds, counts = np.unique(widths[widths > 0], return_counts=True)
    if not len(kinds):
        return ()
    candidates = np.unique(kinds[np.searchsorted(kinds, np.geomspace(1, kinds[-1] - 0.01, 32))])

    def cost(limits: tuple[int, ...]) -> float:
        padded = np.array(limits)[np.searchsorted(limits, kinds)]
        return float(np.sum(counts * padded**2.0)) * 1.1 ** len(limits)

    choices = [itertools.combinations(candidates[:-1], number) for number in range(_SHAPES)]
    return min(((*choice, kinds[-1]) for choice in itertools.chain(*choices)), key=cost)


def normal_entries(
    push: Callable[[Vector], Vector], like: Vector, pattern: JacobianPattern, halves: Any = None
) -> Array:
    """The values of `pattern.normal`, for `push` = v ↦ Jv. A chain needs its two `halves`."""
    dtype, size, chain = tree.dtype(like), len(pattern.normal.keys), pattern.chain

    def product(colour: Array) -> Array:
        return tree.flatten(push(tree.unflatten((colour == pattern.colours).astype(dtype), like)))

    # Given all colours at once, XLA lays them out badly and takes three times as long.
    products: Any = (
        chain.factors(halves.front, halves.back, like)
        if chain
        else lax.map(product, jnp.arange(pattern.products))
    )
    entries = jnp.zeros(size + 1, dtype)
    for rows, columns, targets, terms in pattern.blocks:
        rows = jnp.asarray(rows)[:, None, :]
        if terms is not None:
            pairs = (take(products[0], left) * take(products[1], right) for left, right in terms)
            block = functools.reduce(jnp.add, pairs)
        else:
            starts = pattern.colours[columns][None] * pattern.shape[0]
            block = take(products.ravel(), starts + jnp.maximum(rows, 0))
        block = jnp.where((rows < 0) | ~jnp.isfinite(block), 0, block)
        entries = add_at(entries, targets, _squares(block))
    return entries[:size]


def _squares(block: Array) -> Array:
    """In a loop, each entry of BᵀB is a product of whole rows, which XLA vectorises."""

    def square(pair: tuple[Array, ...]) -> Array:
        high, low = (lax.dynamic_index_in_dim(block, k, 1, False) for k in pair)
        return functools.reduce(jnp.add, high * low)

    return lax.map(square, np.tril_indices(block.shape[1]))

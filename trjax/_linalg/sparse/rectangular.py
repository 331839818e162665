"""A Jacobian that may have a few long rows, and its entries.

A long row would fill JᵀDJ, so it is stretched (Grcar, 1990): its sum is taken along a tree, with a
new variable and a short row for each node. Eliminating those gives back the same matrix.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .colouring import colour_columns
from .graphs import Graph, row_numbers
from .indexing import take
from .pattern import shape_of

_LONG = 32
"""A row with no more entries than this is never stretched. One with more than 2√n then is."""
_BRANCHES = 4


class Stretched(NamedTuple):
    """Each entry has a source among the Jacobian's values, which are followed by 1 and −1."""

    lengths: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    origins: np.ndarray
    """For each row, the one that it is a part of."""
    stiffness: np.ndarray
    """Its factor on that row's weight. As with springs in series, the inverses add up to 1."""
    size: int


@dataclasses.dataclass(frozen=True, eq=False)
class Rectangular:
    graph: Graph
    is_eager: bool = False
    """Whether to stretch the rows of middling length too, which fill much where they cross."""

    @property
    def has_middling_rows(self) -> bool:
        lengths = np.diff(self.graph.indptr)
        return bool(np.any((lengths > _LONG) & (lengths <= self._longest)))

    @property
    def _longest(self) -> float:
        return _LONG if self.is_eager else max(_LONG, 2 * shape_of(self.graph)[1] ** 0.5)

    @functools.cached_property
    def rows(self) -> np.ndarray:
        return row_numbers(self.graph).astype(np.int32)

    @property
    def columns(self) -> np.ndarray:
        return np.asarray(self.graph.indices, np.int32)

    @functools.cached_property
    def _passes(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns' colours, and the rows that are cheaper by a reverse pass each."""
        lengths = np.diff(self.graph.indptr)
        order = np.argsort(-lengths, kind="stable")
        number = np.argmin(2 * np.arange(len(order) + 1) + np.append(lengths[order], 1))
        short = self.graph[order[number:]]
        colours = colour_columns(short) if short.nnz else np.zeros(short.shape[1], np.int32)
        return colours, np.sort(order[:number]).astype(np.int32)

    @property
    def products(self) -> int:
        colours, pulled = self._passes
        return int(colours.max()) + 1 + len(pulled)

    def values(
        self, push: Callable[[Array], Array], pull: Callable[[Array], Array], dtype: np.dtype
    ) -> Array:
        (colours, pulled), (m, n) = self._passes, shape_of(self.graph)
        number = int(colours.max()) + 1
        parts = [lax.map(lambda k: push((k == colours).astype(dtype)), jnp.arange(number))]
        if len(pulled):
            parts.append(lax.map(lambda k: pull((k == jnp.arange(m)).astype(dtype)), pulled))
        places = np.where(
            np.isin(self.rows, pulled),
            number * m + np.searchsorted(pulled, self.rows) * n + self.columns,
            colours[self.columns] * m + self.rows,
        )
        return take(jnp.concatenate([part.ravel() for part in parts]), places.astype(np.int32))

    @functools.cached_property
    def stretched(self) -> Stretched:
        (_, size), starts, one = shape_of(self.graph), self.graph.indptr, self.graph.nnz
        lengths = np.diff(starts)
        is_long = lengths > self._longest
        kept = np.flatnonzero(~is_long[self.rows])
        parts = [(lengths[~is_long], self.columns[kept], kept, np.flatnonzero(~is_long))]
        stiffness = [np.ones(np.count_nonzero(~is_long))]
        for row in np.flatnonzero(is_long):
            sources = np.arange(starts[row], starts[row + 1])
            columns, levels = self.columns[sources], [1]
            while len(columns) > _BRANCHES:
                ends = np.append(np.arange(_BRANCHES, len(columns), _BRANCHES), len(columns))
                sums = size + np.arange(len(ends))
                level = (np.insert(columns, ends, sums), np.insert(sources, ends, one + 1))
                parts.append((np.diff(ends, prepend=0) + 1, *level, np.full(len(ends), row)))
                levels.insert(-1, len(ends))
                columns, sources, size = sums, np.full(len(ends), one), size + len(ends)
            parts.append((np.array([len(columns)]), columns, sources, np.array([row])))
            # A node near the root holds a large sum, which a stiff row would round too much.
            stiffness.append(np.repeat(levels, levels) * len(levels))
        tables = map(np.concatenate, (*zip(*parts, strict=True), stiffness))
        return Stretched(*tables, size=size)

    @property
    def pairs(self) -> int:
        lengths = self.stretched.lengths.astype(np.int64)
        return int(np.sum(lengths * (lengths + 1) // 2))

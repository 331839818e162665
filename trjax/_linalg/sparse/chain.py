"""A sparse Jacobian as the product BA of two that take far fewer passes.

B is filled in by a backward pass for each colour of its rows, and A by a forward pass for each
colour of its columns.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import tree, varying
from ..tree import Vector
from .colouring import colour_columns
from .graphs import Graph, graph_of, ranges, row_numbers
from .pattern import shape_of


@dataclasses.dataclass(frozen=True, eq=False)
class Chain:
    back: Graph
    front: Graph

    @staticmethod
    def of(back: Graph, front: Graph, kept: np.ndarray) -> "Chain":
        """For the rows of B that are `kept`."""
        back = _only_rows(back, kept)
        return Chain(
            back, _only_rows(front, np.bincount(back.indices, minlength=shape_of(back)[1]) > 0)
        )

    @functools.cached_property
    def row_colours(self) -> np.ndarray:
        """An empty row has none, as its true entries would spoil the others."""
        return np.where(np.diff(self.back.indptr) > 0, colour_columns(Graph(self.back.T)), -1)

    @functools.cached_property
    def column_colours(self) -> np.ndarray:
        return colour_columns(self.front)

    @property
    def passes(self) -> tuple[int, int]:
        """Backward and forward."""
        return int(self.row_colours.max()) + 1, int(self.column_colours.max()) + 1

    @property
    def terms(self) -> int:
        return int(np.diff(self.front.indptr)[self.back.indices].sum())

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """For each term BᵢₖAₖⱼ of these entries, where `factors` has its two. Padding reads 0."""
        size, starts = shape_of(self.front)[1], self.front.indptr[self.back.indices]
        lengths = np.diff(self.front.indptr)[self.back.indices]
        keys = np.repeat(row_numbers(self.back), lengths) * np.int64(size)
        keys += self.front.indices[ranges(starts, lengths)]
        order = np.argsort(keys, kind="stable")
        keys, middles = keys[order], np.repeat(self.back.indices, lengths)[order]
        wanted = np.where((rows < 0) | (columns < 0), -1, rows * np.int64(size) + columns)
        first, end = (np.searchsorted(keys, wanted, side) for side in ("left", "right"))
        places = np.add.outer(np.arange(max(np.max(end - first), 1)), first)
        middles, width = middles.take(places, mode="clip"), shape_of(self.back)[1]
        colours = self.row_colours[rows], self.column_colours[columns]
        sides = [np.where(places < end, 1 + width * own + middles, 0) for own in colours]
        return np.stack(sides, axis=1).astype(np.int32)

    def factors(
        self, front: Callable[[Vector], Any], back: Callable[[Any], Any], like: Vector
    ) -> tuple[Array, Array]:
        """B and A. Each is a zero, and then the product for each of its colours."""
        dtype, middle = tree.dtype(like), jax.eval_shape(front, like)
        outputs, pull = jax.eval_shape(back, middle), jax.linear_transpose(back, middle)

        def by_colours(linear: Callable[[Any], Any], colours: np.ndarray, shapes: Any) -> Array:
            def product(colour: Array) -> Array:
                seed = varying.like(like, tree.unflatten((colour == colours).astype(dtype), shapes))
                return tree.flatten(linear(seed))

            return jnp.pad(lax.map(product, jnp.arange(colours.max() + 1)).ravel(), (1, 0))

        rows = by_colours(pull, self.row_colours, outputs)
        return rows, by_colours(front, self.column_colours, like)


def _only_rows(graph: Graph, is_kept: np.ndarray) -> Graph:
    rows = row_numbers(graph)
    return graph_of(
        rows[is_kept[rows]], graph.indices[is_kept[rows]], (len(is_kept), shape_of(graph)[1])
    )

"""Which entries of a Hessian may be nonzero. Patterns are static: NumPy analyses them once."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from .colouring import colour_columns
from .graphs import Graph, graph_of, ranges

AUTO = "auto"
"""In place of a pattern that is yet to be detected."""


@dataclasses.dataclass(frozen=True)
class Band:
    """The entries with |i − j| ≤ `width`."""

    width: int


class Colouring(NamedTuple):
    """Entry k is `products[colour[k], row[k]]`, where product c sums the columns of colour c."""

    colours: np.ndarray
    colour: np.ndarray
    row: np.ndarray


@dataclasses.dataclass(frozen=True)
class Entries:
    """The lower triangle with its whole diagonal, as the bytes of the sorted numbers n·i + j."""

    size: int
    packed: bytes = dataclasses.field(repr=False)

    @property
    def keys(self) -> np.ndarray:
        return np.frombuffer(self.packed, np.int64)

    @functools.cached_property
    def rows(self) -> np.ndarray:
        return (self.keys // self.size).astype(np.int32)

    @functools.cached_property
    def columns(self) -> np.ndarray:
        return (self.keys % self.size).astype(np.int32)

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        return np.flatnonzero(self.rows == self.columns).astype(np.int32)

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Among the entries, from either triangle. One that is absent comes after the last."""
        wanted = np.maximum(rows, columns) * np.int64(self.size) + np.minimum(rows, columns)
        found = np.searchsorted(self.keys, wanted)
        return np.where(self.keys.take(found, mode="clip") == wanted, found, len(self.keys))

    @property
    def graph(self) -> Graph:
        """Both triangles."""
        lower = graph_of(self.rows, self.columns, (self.size, self.size))
        return Graph(lower + lower.T)

    @functools.cached_property
    def colouring(self) -> Colouring:
        """One long row would keep all its columns apart.

        So a long column gets a colour of its own, and its row is read from it by symmetry.
        """
        graph = self.graph
        degrees = np.diff(graph.indptr)
        # k long columns and then rows of length d take at least k + d colours.
        by_degree = np.argsort(-degrees, kind="stable")
        long = by_degree[: np.argmin(np.arange(self.size) + degrees[by_degree])]
        is_long = np.isin(np.arange(self.size), long)

        colours = np.empty(self.size, np.int32)
        colours[~is_long] = len(long) + colour_columns(graph[~is_long][:, ~is_long])
        colours[long] = np.arange(len(long))

        mirrored = is_long[self.rows]
        read_column = np.where(mirrored, self.rows, self.columns)
        read_row = np.where(mirrored, self.columns, self.rows).astype(np.int32)
        return Colouring(colours, colours[read_column], read_row)

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """For each column, the longest chain of columns that must be eliminated before it."""
        levels = [0] * self.size
        for row, column in zip(self.rows.tolist(), self.columns.tolist(), strict=True):
            if column < row:
                levels[row] = max(levels[row], levels[column] + 1)
        return np.array(levels)

    @functools.cached_property
    def eliminations(self) -> np.ndarray:
        """The positions of (i, j), (i, k), (j, k) and (k, k), for each k < j ≤ i where all exist.

        They come in an order in which each is final before it is read.
        """
        ends = self.diagonal
        starts = np.concatenate([[0], ends[:-1] + 1])
        lengths = (ends - starts)[self.columns]
        ij = np.repeat(np.arange(len(self.keys)), lengths)
        offsets = np.arange(len(ij)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        jk = starts[self.columns[ij]] + offsets
        wanted = self.rows[ij].astype(np.int64) * self.size + self.columns[jk]
        ik = np.searchsorted(self.keys, wanted)
        table = np.stack([ij, ik, jk, ends[self.columns[jk]]], axis=1)
        return table[self.keys[ik] == wanted].astype(np.int32)


Pattern = Band | Entries


def as_pattern(sparsity: Any, bandwidth: int | None) -> Pattern | None:
    """The pattern of the options `sparsity` and `bandwidth`, made symmetric."""
    if bandwidth is not None:
        if sparsity is not None:
            raise ValueError("Give `sparsity` or `bandwidth`, not both.")
        if not isinstance(bandwidth, int | np.integer) or bandwidth < 0:
            raise ValueError(f"`bandwidth` must be a Python int ≥ 0, not {bandwidth!r}.")
        return Band(int(bandwidth))
    if sparsity is None:
        return None
    shape = shape_of(sparsity)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"`sparsity` must be a square matrix, dense or sparse, not of shape {shape}."
        )
    return pattern_of(*positions_in(sparsity), shape[0])


def is_auto(sparsity: Any) -> bool:
    return isinstance(sparsity, str) and sparsity == AUTO


def shape_of(sparsity: Any) -> tuple[int, ...]:
    if isinstance(sparsity, str):
        raise ValueError(
            f"`sparsity={sparsity!r}` is no pattern. Give a matrix, or give `{AUTO!r}` to "
            "`Newton` or `GaussNewton`."
        )
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(sparsity)):
        raise TypeError("`sparsity` can't be traced. Build it with NumPy, or outside `jit`.")
    return tuple(getattr(sparsity, "shape", None) or np.shape(sparsity))


def positions_in(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the entries that a JAX, SciPy or asdex matrix stores."""
    if hasattr(matrix, "tocoo"):
        matrix = matrix.tocoo()
    if hasattr(matrix, "row"):
        return np.asarray(matrix.row), np.asarray(matrix.col)
    if hasattr(matrix, "cols"):
        return np.asarray(matrix.rows), np.asarray(matrix.cols)
    if hasattr(matrix, "indptr"):
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(np.asarray(matrix.indptr)).astype(int))
        return rows, np.asarray(matrix.indices)[: len(rows)]
    rows, columns = (
        np.asarray(matrix.indices).T if hasattr(matrix, "indices") else np.nonzero(matrix)
    )
    return rows, columns


def pattern_of(rows: np.ndarray, columns: np.ndarray, size: int) -> Entries:
    high, low = np.maximum(rows, columns).astype(np.int64), np.minimum(rows, columns)
    # JAX pads a sparse matrix with indices that are out of range.
    keys = np.sort(np.append((high * size + low)[high < size], np.arange(size) * (size + 1)))
    return Entries(size, keys[np.diff(keys, prepend=-1) > 0].astype(np.int64).tobytes())


def band_entries(band: Band, size: int) -> Entries:
    lengths = np.minimum(np.arange(size), band.width) + 1
    rows = np.arange(size)
    return pattern_of(np.repeat(rows, lengths), ranges(rows + 1 - lengths, lengths), size)


def check_size(pattern: Entries, size: int) -> Entries:
    if pattern.size != size:
        raise ValueError(
            f"`sparsity` is {pattern.size} × {pattern.size}, but there are {size} real variables."
        )
    return pattern


def fit_pattern(pattern: Pattern, size: int) -> Pattern:
    """The pattern for this many variables. A full band has a much faster factorisation."""
    if isinstance(pattern, Band):
        return Band(min(pattern.width, size - 1))
    check_size(pattern, size)
    width = int(np.max(pattern.rows - pattern.columns))
    is_full = len(pattern.keys) == (width + 1) * size - width * (width + 1) // 2
    return Band(width) if is_full else pattern

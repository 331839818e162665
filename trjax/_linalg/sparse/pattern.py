"""Which entries of a Hessian may be nonzero. Patterns are static: NumPy analyses them once."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer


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

    @property
    def rows(self) -> np.ndarray:
        return self.keys // self.size

    @property
    def columns(self) -> np.ndarray:
        return self.keys % self.size

    @property
    def diagonal(self) -> np.ndarray:
        return np.flatnonzero(self.rows == self.columns)

    @functools.cached_property
    def colouring(self) -> Colouring:
        """Columns that share no row get one colour (Curtis, Powell and Reid, 1974).

        One long row would keep all its columns apart. So a long column gets a colour of its own,
        and its row is read from it by symmetry.
        """
        off = self.rows != self.columns
        rows = np.concatenate([self.rows, self.columns[off]])
        columns = np.concatenate([self.columns, self.rows[off]])
        degrees = np.bincount(rows, minlength=self.size)
        # k long columns and then rows of length d take at least k + d colours.
        by_degree = np.argsort(-degrees, kind="stable")
        long = by_degree[: np.argmin(np.arange(self.size) + degrees[by_degree])]
        is_long = np.isin(np.arange(self.size), long)

        short = ~is_long[rows] & ~is_long[columns]
        order = np.argsort(rows[short], kind="stable")
        starts = np.searchsorted(rows[short][order], np.arange(1, self.size))
        neighbours = [part.tolist() for part in np.split(columns[short][order], starts)]
        colours, used_in_row = np.empty(self.size, np.int32), [0] * self.size
        for column in np.flatnonzero(~is_long):
            taken = 0
            for row in neighbours[column]:
                taken |= used_in_row[row]
            lowest_free_bit = ~taken & (taken + 1)
            colours[column] = len(long) + lowest_free_bit.bit_length() - 1
            for row in neighbours[column]:
                used_in_row[row] |= lowest_free_bit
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
        wanted = self.rows[ij] * self.size + self.columns[jk]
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
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(sparsity)):
        raise TypeError("`sparsity` can't be traced. Build it with NumPy, or outside `jit`.")
    shape = getattr(sparsity, "shape", None) or np.shape(sparsity)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"`sparsity` must be a square matrix, dense or sparse, not of shape {shape}."
        )
    return pattern_of(*positions_in(sparsity), shape[0])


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
    keys = np.union1d((high * size + low)[high < size], np.arange(size) * (size + 1))
    return Entries(size, keys.astype(np.int64).tobytes())


def fit_pattern(pattern: Pattern, size: int) -> Pattern:
    """The pattern for this many variables. A full band has a much faster factorisation."""
    if isinstance(pattern, Band):
        return Band(min(pattern.width, size - 1))
    if pattern.size != size:
        raise ValueError(
            f"`sparsity` is {pattern.size} × {pattern.size}, but there are {size} real variables."
        )
    width = int(np.max(pattern.rows - pattern.columns))
    is_full = len(pattern.keys) == (width + 1) * size - width * (width + 1) // 2
    return Band(width) if is_full else pattern

"""Patterns as Boolean SciPy matrices, and the index arithmetic that their analysis needs."""

import numpy as np
import scipy.sparse

Graph = scipy.sparse.csr_array


def graph_of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Graph:
    """With sorted indices, and each entry once."""
    return Graph((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def row_numbers(graph: Graph) -> np.ndarray:
    """The row of each entry."""
    return np.repeat(np.arange(len(graph.indptr) - 1), np.diff(graph.indptr))


def as_lists(graph: Graph) -> tuple[list[int], list[int]]:
    """Where each row starts, and the columns. A Python loop reads lists much faster than arrays."""
    return np.ravel(graph.indptr).tolist(), np.ravel(graph.indices).tolist()


def membership(groups: np.ndarray) -> Graph:
    """Entry (i, g) says that i belongs to group g."""
    return graph_of(np.arange(len(groups)), groups, (len(groups), groups.max(initial=-1) + 1))


def group_rows(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """A number that equal rows share, in order of appearance, and the first row of each group."""
    tags = graph.indices.astype(np.uint64) + np.uint64(1)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's.
        tags *= np.uint64(factor)
        tags ^= tags >> np.uint64(30)
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(tags)])
    _, firsts, groups = np.unique(
        np.diff(sums[graph.indptr]), return_index=True, return_inverse=True
    )
    order = np.argsort(firsts)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks[groups], firsts[order]


def starts_of(lengths: np.ndarray) -> np.ndarray:
    """Where each of these runs begins, when they are laid end to end."""
    return np.cumsum(lengths) - lengths


def ranges(starts: np.ndarray | int, lengths: np.ndarray) -> np.ndarray:
    """`arange(start, start + length)` for each pair, joined."""
    return np.arange(lengths.sum()) + np.repeat(starts - starts_of(lengths), lengths)


def ceil_divide(a: np.ndarray, b: np.ndarray | int) -> np.ndarray:
    return -(-a // b)

"""Sets of inputs, held once each in a table. An array of their numbers stands for a JAX array."""

import math
from collections.abc import Sequence

import numpy as np

from .._linalg.sparse.graphs import Graph, graph_of, group_rows, ranges

EMPTY = 0
_SAMPLE = 1009


class TooDense(Exception):
    """The pattern has more entries than it is worth finding."""


class Sets:
    """Set i + 1 holds input i alone.

    The search gives up if a typical entry of a long array has more than `longest` inputs, if one
    sum pairs more entries than such a pattern has, or once it has handled `budget` inputs in all.
    """

    def __init__(self, size: int, outputs: int, longest: int, budget: int) -> None:
        self.size, self.longest, self.budget = size, longest, budget
        self.most_pairs = longest * (size + outputs)
        self.number = size + 1
        self.starts = np.append(0, np.arange(size + 1))
        self.members = np.arange(size, dtype=np.int32)

    def lengths(self, sets: np.ndarray) -> np.ndarray:
        return self.starts[sets + 1] - self.starts[sets]

    def spend(self, work: int) -> None:
        self.budget -= work
        if self.budget < 0:
            raise TooDense

    def check(self, sets: np.ndarray) -> None:
        if sets.size > self.longest:
            sample = sets.flat[:: sets.size // _SAMPLE | 1]
            if np.median(self.lengths(sample)) * sets.size > self.longest * (sets.size + self.size):
                raise TooDense

    def as_graph(self, sets: np.ndarray) -> Graph:
        return self._expanded(np.arange(sets.size), sets.ravel(), sets.size)

    def merge(self, places: np.ndarray, sets: np.ndarray, size: int) -> np.ndarray:
        """For each of `size` places, the union of the sets that are sent there."""
        self.spend(len(sets))
        parts = graph_of(places[sets != EMPTY], sets[sets != EMPTY], (size, self.number))
        counts = np.diff(parts.indptr)
        merged = np.full(size, EMPTY, np.int32)
        merged[counts == 1] = parts.indices[parts.indptr[:-1][counts == 1]]
        if np.any(counts > 1):
            parts = parts[counts > 1]
            groups, firsts = group_rows(parts)
            merged[counts > 1] = self._unite(parts[firsts])[groups]
        return merged

    def union(self, first: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Entry by entry. The result may need broadcasting."""
        for other in others:
            a, b = np.broadcast_arrays(_compact(first), _compact(other))
            first, differs = np.array(np.maximum(a, b)), (a != b) & (a != EMPTY) & (b != EMPTY)
            if size := int(np.count_nonzero(differs)):
                if size > self.most_pairs:
                    raise TooDense
                pairs = np.stack([a[differs], b[differs]], axis=1)
                first[differs] = self.reduce(pairs, [1]).ravel()
        return first

    def reduce(self, sets: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """The union along these axes, which stay with a length of 1."""
        full, sets = _reduced(sets.shape, axes), _compact(sets)
        shape = _reduced(sets.shape, axes)
        places = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), sets.shape)
        merged = self.merge(places.ravel(), sets.ravel(), math.prod(shape))
        return np.broadcast_to(merged.reshape(shape), full)

    def spread(self, sets: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """Each entry may be any other along these axes."""
        return np.broadcast_to(self.reduce(sets, axes), sets.shape) if len(axes) else sets

    def _expanded(self, rows: np.ndarray, sets: np.ndarray, size: int) -> Graph:
        lengths = self.lengths(sets)
        self.spend(int(lengths.sum()))
        members = self.members[ranges(self.starts[sets], lengths)]
        return graph_of(np.repeat(rows, lengths), members, (size, self.size))

    def _unite(self, parts: Graph) -> np.ndarray:
        counts = np.diff(parts.indptr)
        united = self._expanded(
            np.repeat(np.arange(len(counts)), counts), parts.indices, len(counts)
        )
        # A union no longer than one of its parts is that part, which spares later unions.
        ranked = self.lengths(parts.indices) * self.number + parts.indices
        longest, numbers = np.divmod(np.maximum.reduceat(ranked, parts.indptr[:-1]), self.number)
        is_new = np.diff(united.indptr) > longest
        new, end = united[is_new], self.starts[self.number]
        numbers[is_new] = self.number + np.arange(np.count_nonzero(is_new))
        self.members = _written(self.members, end, new.indices)
        self.starts = _written(self.starts, self.number + 1, end + new.indptr[1:])
        self.number += len(new.indptr) - 1
        return numbers


def _reduced(shape: tuple[int, ...], axes: Sequence[int]) -> list[int]:
    return [1 if axis in axes else length for axis, length in enumerate(shape)]


def _compact(sets: np.ndarray) -> np.ndarray:
    """Without the copies of a broadcast, so that a long batch of data costs nothing."""
    return sets[(..., *(slice(None if stride else 1) for stride in sets.strides))]


def _written(buffer: np.ndarray, start: int, values: np.ndarray) -> np.ndarray:
    end = start + len(values)
    if end > len(buffer):
        buffer = np.concatenate([buffer[:start], np.empty(end, buffer.dtype)])
    buffer[start:end] = values
    return buffer

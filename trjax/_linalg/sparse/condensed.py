"""The sparse matrix W + JᵀDJ, with J's long rows stretched.

A weight near 1/eps would round W away. So the first few rows may be split: such a row adds only ρ
of its weight ρ + t, and gets an unknown z of its own for the rest (Golub and Greif, 2003).

    [ W + JᵀρJ   Jᵀ  ] [x]
    [ J         −1/t ] [z]

Eliminating z gives back the same matrix, but each z comes after its row's variables.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..fusion import cpu_barrier
from .graphs import ranges, starts_of
from .indexing import add_in_order, set_at, take
from .pattern import Entries, pattern_of
from .rectangular import Rectangular


class Weights(NamedTuple):
    """For each row."""

    whole: Array
    direct: Array
    """ρ: at most half of that for a row that is split, and otherwise all of it."""


class Condensed:
    """The lower triangle. Each z is scaled, so that its row has the size of √ρ J."""

    def __init__(self, hessian: Entries, jacobian: Rectangular, split: int = 0) -> None:
        lengths, columns, self._sources, origins, stiffness, size = jacobian.stretched
        # Each entry is paired with those before it in its row, and with itself.
        partners = ranges(0, lengths) + 1
        first = np.repeat(np.arange(len(columns)), partners)
        second = ranges(np.repeat(starts_of(lengths), lengths), partners)
        pieces = np.flatnonzero(origins < split)
        unknowns = size + np.arange(len(pieces))
        border = ranges(starts_of(lengths)[pieces], lengths[pieces])
        rows = [hessian.rows, columns[first], np.repeat(unknowns, lengths[pieces])]
        rows = np.concatenate(rows).astype(np.int64)
        columns = np.concatenate([hessian.columns, columns[second], columns[border]])

        self.split, self.negatives, size = split, len(pieces), size + len(pieces)
        self.pattern = pattern_of(rows, columns, size)
        keys = np.maximum(rows, columns) * size + np.minimum(rows, columns)
        self._targets = np.searchsorted(self.pattern.keys, keys).astype(np.int32)
        self._first, self._second = first.astype(np.int32), second.astype(np.int32)
        self._origins = np.repeat(origins, lengths).astype(np.int32)
        self._roots = np.repeat(np.sqrt(stiffness), lengths)
        self._border, self._owners = border.astype(np.int32), origins[pieces].astype(np.int32)
        # The last piece of a stretched row holds its whole sum.
        last = np.zeros(split, int)
        np.maximum.at(last, self._owners, np.arange(len(pieces)))
        self._sums, self._sum_stiffness = unknowns[last].astype(np.int32), stiffness[pieces[last]]

    def entries(self, hessian: Array, jacobian: Array, weights: Weights) -> Array:
        roots = take(jnp.sqrt(weights.direct), self._origins) * self._roots.astype(hessian.dtype)
        values = jnp.append(jacobian, jnp.array([1, -1], jacobian.dtype))
        values = take(values, self._sources.astype(np.int32)) * roots
        values = cpu_barrier(values)  # Or XLA gathers anew for each pair.
        pairs = take(values, self._first) * take(values, self._second)
        terms = jnp.concatenate([hessian, pairs, take(values, self._border)])
        return add_in_order(jnp.zeros(len(self.pattern.keys), terms.dtype), self._targets, terms)

    def diagonal(self, own: Array, weights: Weights) -> Array:
        """What to add to that of `entries`, given W's `own`."""
        whole, direct = (take(part, self._owners) for part in weights)
        stretched = jnp.zeros(self.pattern.size - self.negatives - len(own), own.dtype)
        return jnp.concatenate([own, stretched, direct / (direct - whole)])

    def right_side(self, a: Array, b: Array, weights: Weights) -> Array:
        """The same as a + JᵀDb, for a `b` on the rows that are split."""
        gain, root = self._scales(weights)
        return set_at(jnp.pad(a, (0, self.pattern.size - len(a))), self._sums, gain * root * b)

    def forces(self, solution: Array, b: Array, weights: Weights) -> Array:
        """D(b − Jx) on the rows that are split, which that product would get wrong."""
        gain, root = self._scales(weights)
        return -gain * root * (take(solution, self._sums) + root * b)

    def _scales(self, weights: Weights) -> tuple[Array, Array]:
        whole, direct = (part[: self.split] for part in weights)
        return whole / (whole - direct), jnp.sqrt(direct * self._sum_stiffness.astype(whole.dtype))

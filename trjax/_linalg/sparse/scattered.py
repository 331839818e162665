"""Sparse matrices of any pattern, and their incomplete Cholesky factors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import dense, loops
from ..control import by_platform
from .indexing import add_in_order
from .pattern import Entries

_NONNEGATIVE = {"allow_negative_indices": False}


class _Updates(NamedTuple):
    """Update k subtracts a term from entry `targets[k]`, and needs none of its own level or above.

    They are listed in an order in which they can run one by one.
    """

    targets: np.ndarray
    levels: np.ndarray
    operands: tuple[Array | np.ndarray, ...]


def _apply(term: Callable[..., Array], updates: _Updates, values: Array) -> Array:
    """`term(read, *operands)` gets a function that reads the values at given positions."""
    if not len(updates.targets):
        return values

    def one_by_one() -> Array:
        def update(values: Array, row: Any) -> tuple[Array, None]:
            def read(index: Array) -> Array:
                return lax.dynamic_index_in_dim(values, index, 0, False, **_NONNEGATIVE)

            new = read(row[0]) - term(read, *row[1:])
            return lax.dynamic_update_index_in_dim(values, new, row[0], 0, **_NONNEGATIVE), None

        # XLA makes one kernel of so small a loop.
        return loops.scan(update, values, (updates.targets, *updates.operands))[0]

    def level_by_level() -> Array:
        def update(values: Array, row: Any) -> tuple[Array, None]:
            terms = term(lambda index: dense.take(values, index), *row[1:])
            return values.at[row[0]].subtract(terms, mode="drop"), None

        table = _independent_rows(updates.levels)
        targets = np.where(table < 0, len(values), updates.targets[table])
        operands = (operand[np.maximum(table, 0)] for operand in updates.operands)
        return loops.scan(update, values, (targets, *operands))[0]

    return by_platform(cpu=one_by_one, accelerator=level_by_level)


def _independent_rows(levels: np.ndarray) -> np.ndarray:
    """The updates' numbers by rising level, in rows that hold one level each and end in −1s.

    With rows as wide as the mean level, there are at most twice as many rows as levels.
    """
    order = np.argsort(levels, kind="stable")
    sizes = np.unique(levels, return_counts=True)[1]
    width = -(-len(levels) // len(sizes))
    padding = -sizes % width
    table = np.full(len(levels) + padding.sum(), -1, np.int32)
    table[np.arange(len(levels)) + np.repeat(np.cumsum(padding) - padding, sizes)] = order
    return table.reshape(-1, width)


class SparseFactor(eqx.Module):
    """LDLᵀ on a pattern."""

    multipliers: Array
    backward_multipliers: Array
    pivots: Array
    pattern: Entries = eqx.field(static=True)

    def solve(self, rhs: Array) -> Array:
        below = self.pattern.rows > self.pattern.columns
        rows = self.pattern.rows[below].astype(np.int32)
        columns = self.pattern.columns[below].astype(np.int32)
        levels = self.pattern.levels[columns]

        def term(read: Callable[[Array], Array], source: Array, multiplier: Array) -> Array:
            return multiplier * read(source)

        forward = _Updates(rows, levels, (columns, self.multipliers))
        backward = _Updates(columns[::-1], -levels[::-1], (rows[::-1], self.backward_multipliers))
        return _apply(term, backward, _apply(term, forward, rhs) / self.pivots)


class SparseMatrix(eqx.Module):
    values: Array
    pattern: Entries = eqx.field(static=True)

    def diagonal(self) -> Array:
        return self.values[self.pattern.diagonal]

    def off_diagonal_norms(self, unit: Array) -> Array:
        rows, columns = self.pattern.rows, self.pattern.columns
        squares = jnp.where(rows == columns, 0, self.values / unit) ** 2
        totals = jnp.zeros(self.pattern.size, squares.dtype)
        return jnp.sqrt(add_in_order(add_in_order(totals, rows, squares), columns, squares))

    def factorizer(self, scales: Array) -> Callable[[Array], tuple[SparseFactor, Array]]:
        """Factors S·H·S with a given diagonal in place of its own, and drops all fill."""
        pattern = self.pattern
        scaled = scales[pattern.rows] * self.values * scales[pattern.columns]
        below = np.flatnonzero(pattern.rows > pattern.columns)
        targets, *operands = pattern.eliminations.T
        eliminations = _Updates(
            targets, pattern.levels[pattern.columns[operands[-1]]], (*operands,)
        )

        def term(read: Callable[[Array], Array], ik: Array, jk: Array, kk: Array) -> Array:
            return read(ik) * read(jk) / read(kk)

        def factorize(diagonal: Array) -> tuple[SparseFactor, Array]:
            a = _apply(term, eliminations, scaled.at[pattern.diagonal].set(diagonal))
            pivots = a[pattern.diagonal]
            multipliers = a[below] / pivots[pattern.columns[below]]
            factor = SparseFactor(multipliers, multipliers[::-1], pivots, pattern)
            return factor, dense.are_safe_pivots(pivots)

        return factorize

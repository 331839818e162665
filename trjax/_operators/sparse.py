"""An operator that also holds the entries of its matrix, for a sparse factorisation."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.cholesky.analysis import analyse
from .._linalg.sparse.indexing import add_in_order, take
from .._linalg.sparse.pattern import Entries
from .._linalg.tree import Vector
from .base import AbstractOperator


class Sparse(AbstractOperator):
    """Products are those of `whole`, so they are right even if the pattern misses some entries."""

    whole: AbstractOperator
    entries: Array
    pattern: Entries = eqx.field(static=True)
    may_factor: bool = eqx.field(static=True, default=True)
    height: Array | None = None
    """For a fit, its value. No step can gain more, and it sets the gradient's rounding error."""

    def mv(self, v: Vector) -> Vector:
        return self.whole.mv(v)

    def sparse_entries(self, pattern: Entries, like: Vector) -> tuple[Array, int]:
        return (
            (self.entries, 0) if pattern == self.pattern else super().sparse_entries(pattern, like)
        )

    def main_diagonal(self, like: Vector) -> tuple[Vector, int]:
        return tree.unflatten(take(self.entries, self.pattern.diagonal), like), 0

    def scaled(self, factors: Vector) -> "Sparse":
        left, right = self._on_both_sides(factors)
        entries = left * self.entries * right
        return dataclasses.replace(self, whole=self.whole.scaled(factors), entries=entries)

    def plus_diagonal(self, diagonal: Vector) -> "Sparse":
        entries = add_in_order(self.entries, self.pattern.diagonal, tree.flatten(diagonal))
        return dataclasses.replace(self, whole=self.whole.plus_diagonal(diagonal), entries=entries)

    def restricted(self, free: Vector, filler: tree.Scalar) -> "Sparse":
        kept = jnp.where(jnp.logical_and(*self._on_both_sides(free)), self.entries, 0)
        fill = jnp.where(tree.flatten(free), 0, filler).astype(kept.dtype)
        entries = add_in_order(kept, self.pattern.diagonal, fill)
        return dataclasses.replace(self, whole=self.whole.restricted(free, filler), entries=entries)

    def rough_inverse(self, shift: Array) -> Callable[[Vector], Vector] | None:
        analysis = analyse(self.pattern) if self.may_factor else None
        return analysis and analysis.inverse(self.entries, shift)

    def discs(self) -> tuple[Array, Array]:
        """The centres and radii of Gershgorin's discs."""
        rows, columns, size = self.pattern.rows, self.pattern.columns, self.pattern.size
        sizes = jnp.where(rows == columns, 0, jnp.abs(self.entries))
        radii = add_in_order(
            add_in_order(jnp.zeros(size, sizes.dtype), rows, sizes), columns, sizes
        )
        return take(self.entries, self.pattern.diagonal), radii

    def _on_both_sides(self, v: Vector) -> tuple[Array, Array]:
        flat = tree.flatten(v)
        return take(flat, self.pattern.rows), take(flat, self.pattern.columns)

"""Matrices of the form diagonal plus low rank."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from .._linalg import dense, rows, tree
from .._linalg.rows import Rows
from .._linalg.tree import Vector
from .base import AbstractOperator


class LowRank(eqx.Module):
    """The matrix D + V E Vᵀ, as a Hessian or a norm. It acts on the flattened gradient.

    Attributes:
        diagonal: D, a scalar or of shape (n,).
        factors: V, of shape (n, k). Its columns may be dependent or zero.
        weights: E, of shape (k,) or (k, k), and of any sign. A matrix stands for its symmetric
            part.
    """

    diagonal: Any
    factors: Any
    weights: Any


class Compact(AbstractOperator):
    """D + VᵀEV on pytrees, with the factors as rows.

    Attributes:
        diagonal: A scalar if `is_uniform`, else a vector.
        gram: VVᵀ, if it is known already.
        by_columns: Whether `factors` is Vᵀ, as users give it. A loop or a branch that captured
            its transpose would need a copy of it.
    """

    diagonal: Any
    factors: Any
    weights: Array
    gram: Array | None = None
    by_columns: bool = eqx.field(static=True, default=False)

    @property
    def rows(self) -> Rows:
        if not self.by_columns:
            return self.factors
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), self.factors)

    @property
    def is_uniform(self) -> bool:
        return isinstance(self.diagonal, jax.Array) and self.diagonal.ndim == 0

    def diagonal_like(self, like: Vector) -> Vector:
        if self.is_uniform:
            return tree.full_like(like, self.diagonal)
        return self.diagonal

    def weighted_gram(self, weights: Vector | None = None) -> Array:
        """V diag(weights) Vᵀ."""
        if self.by_columns:
            return rows.gram_of_columns(self.factors, weights)
        weighted = self.rows if weights is None else rows.scale_rows(self.rows, weights)
        return rows.gram(weighted, self.rows)

    def project(self, v: Vector) -> Array:
        """Vv."""
        if self.by_columns:
            return rows.project_on_columns(self.factors, v)
        return rows.project(self.rows, v)

    def mv(self, v: Vector) -> Vector:
        weighted = dense.matmul(self.weights, self.project(v))
        return tree.add(tree.multiply(self.diagonal_like(v), v), rows.combine(weighted, self.rows))

    def main_diagonal(self, like: Vector) -> tuple[Vector, int]:
        weighted = rows.combine(self.weights, self.rows)
        low_rank = jax.tree.map(lambda a, b: jnp.sum(a * b, axis=0), weighted, self.rows)
        return tree.add(self.diagonal_like(like), low_rank), 0

    def scaled(self, factors: Vector) -> "Compact":
        diagonal = tree.multiply(factors, tree.multiply(self.diagonal_like(factors), factors))
        return Compact(diagonal, rows.scale_rows(self.rows, factors), self.weights)

    def restricted(self, free: Vector, filler: tree.Scalar) -> "Compact":
        kept = jax.tree.map(lambda r, is_free: jnp.where(is_free[None], r, 0), self.rows, free)
        return Compact(self.diagonal, kept, self.weights)

    def plus_diagonal(self, diagonal: Vector) -> "Compact":
        return Compact(tree.add(self.diagonal_like(diagonal), diagonal), self.rows, self.weights)

    def projected(self, projector: Any, like: Vector) -> "Compact":
        return self.sandwiched(projector, like, projecting=True)

    def sandwiched(self, outer: Any, like: Vector, *, projecting: bool = False) -> "Compact":
        """THT for T = I + UᵀCU. What a projection T removes keeps a positive curvature."""
        u, c, own = outer.rows, outer.weights, jax.vmap(outer.mv)(self.rows)
        if projecting and self.is_uniform:
            return Compact(self.diagonal, own, self.weights)
        # TDT is D plus a matrix in the span of U and UD.
        stretched = rows.scale_rows(u, self.diagonal_like(like))
        corner = (1 + projecting) * dense.matmul(c, dense.matmul(rows.gram(u, stretched), c))
        cross = jnp.block([[corner, c], [c, jnp.zeros_like(c)]])
        factors = rows.concatenate(u, stretched, own)
        return Compact(self.diagonal, factors, block_diag(cross, self.weights))

    def natural_units(self, shift: Array, like: Vector) -> Vector:
        # They leave the identity plus a low rank, on which conjugate gradients need k + 1 steps.
        return jax.tree.map(
            lambda d: jax.lax.rsqrt(tree.nonzero(jnp.abs(d) + shift)), self.diagonal_like(like)
        )

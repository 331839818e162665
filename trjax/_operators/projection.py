"""Orthogonal projection onto the null space of a few rows."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import dense, lapack, rows, tree
from .._linalg.dense.tall import right_singular
from .._linalg.tree import Vector
from .base import AbstractOperator
from .low_rank import Compact


class NullSpace(eqx.Module):
    """P = I − Qᵀ(QQᵀ)⁻¹Q, where Q = TA has orthonormal or zero rows.

    T comes from a frozen singular value decomposition, and P doesn't depend on its choice. So P
    has the right derivative with respect to A, even at repeated singular values.
    """

    mixing: Array
    projector: Compact

    def __init__(self, matrix: Array, like: Vector) -> None:
        fixed = lax.stop_gradient(matrix)
        lengths = tree.nonzero(jnp.max(jnp.abs(fixed), axis=1))
        singular, left = right_singular((fixed / lengths[:, None]).T)
        counts = singular > 10 * len(matrix) * tree.eps(matrix) * singular[0]
        self.mixing = jnp.where(counts, 1 / singular, 0)[:, None] * left / lengths[None, :]
        basis = dense.matmul(self.mixing, matrix)
        gram = dense.add_diagonal(dense.matmul(basis, basis.T), ~counts)
        one = jnp.ones((), matrix.dtype)
        self.projector = Compact(one, rows.rows_of(basis.T, like), -lapack.inv(gram))

    def project(self, v: Vector) -> Vector:
        return self.projector.mv(v)

    def solve(self, rhs: Array) -> Vector:
        """The shortest v with Av = rhs, if there is one."""
        mixed = dense.matvec(self.mixing, rhs)
        return rows.combine(-dense.matvec(self.projector.weights, mixed), self.projector.rows)

    def coefficients(self, v: Vector) -> Array:
        """A y for which Aᵀy is the part of v that the projection removes."""
        mixed = -dense.matvec(self.projector.weights, rows.project(self.projector.rows, v))
        return dense.matvec(self.mixing.T, mixed)

    def restrict(self, hessian: AbstractOperator, like: Vector) -> AbstractOperator:
        return hessian.projected(self.projector, like)

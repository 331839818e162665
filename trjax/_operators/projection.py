"""Orthogonal projection onto the null space of a few rows."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import dense, rows, tree
from .._linalg.tree import Vector
from .base import AbstractOperator, Dense
from .low_rank import Compact
from .penalty import Penalised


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
        left, singular, _ = jnp.linalg.svd(fixed / lengths[:, None], full_matrices=False)
        counts = singular > 10 * len(matrix) * tree.eps(matrix) * singular[0]
        self.mixing = jnp.where(counts, 1 / singular, 0)[:, None] * left.T / lengths[None, :]
        basis = dense.matmul(self.mixing, matrix)
        gram = dense.add_diagonal(dense.matmul(basis, basis.T), ~counts)
        one = jnp.ones((), matrix.dtype)
        self.projector = Compact(one, rows.rows_of(basis.T, like), -jnp.linalg.inv(gram))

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
        """PHP, in H's own form, plus a curvature that keeps a solver within the null space."""
        if isinstance(hessian, Penalised):
            jacobian = dense.matmul(hessian.jacobian, self.projector.as_matrix(like))
            # Divided by μ, the rounding error left of a row that P removes would be a constraint.
            kept, whole = (jnp.max(jnp.abs(j), axis=1) for j in (jacobian, hessian.jacobian))
            is_removed = kept <= 4 * tree.size(like) ** 0.5 * tree.eps(like) * whole
            jacobian -= lax.stop_gradient(jnp.where(is_removed[:, None], jacobian, 0))
            return Penalised(
                self.restrict(Dense(hessian.matrix), like).as_matrix(like),
                jacobian,
                hessian.mu,
                hessian.residual,
            )
        if isinstance(hessian, Compact):
            return hessian.sandwiched(self.projector, like, projecting=True)
        if not isinstance(hessian, Dense):
            return _Projected(hessian, self)
        projector = self.projector.as_matrix(like)
        stiffness = lax.stop_gradient(tree.nonzero(tree.max_abs(hessian.matrix)))
        inner = dense.matmul(projector, dense.matmul(hessian.matrix, projector))
        return Dense(dense.symmetric_part(inner + stiffness * dense.add_diagonal(-projector, 1.0)))


class _Projected(AbstractOperator):
    inner: AbstractOperator
    null_space: NullSpace

    def mv(self, v: Vector) -> Vector:
        return self.null_space.project(self.inner.mv(self.null_space.project(v)))

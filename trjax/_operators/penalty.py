"""The Hessian of a quadratic penalty function, kept in its parts."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import dense, tree
from .._linalg.dense.row_space import triangularize
from .._linalg.krylov.curvature import Curvature, search_matrix
from .._linalg.tree import Vector
from .base import AbstractChange, AbstractOperator, Dense


class Penalty(eqx.Module):
    """A model that gains (‖c + Jp‖² − ‖c‖²)/2μ. The subproblem's `grad` is then ∇f alone.

    Attributes:
        hessian: B, an (n, n) array that stands for its symmetric part.
        jacobian: J, of shape (m, n) and of any rank.
        residual: c, a scalar or of shape (m,).
        mu: μ > 0.
    """

    hessian: Any
    jacobian: Any
    residual: Any
    mu: Any


class Rotated(NamedTuple):
    """The parts in a basis where the 1/μ terms are graded, and are exactly 0 on J's null space."""

    basis: Array
    """Its rows are the basis vectors."""
    soft: Array
    jacobian: Array
    """J/√μ, without the columns beyond its number of rows."""
    stiff: Array
    """JᵀJ/μ."""
    push: Array
    """Jᵀc/μ."""

    def matrix(self) -> Array:
        return self.soft + self.stiff


class Penalised(AbstractOperator):
    """B + JᵀJ/μ. If `residual` is given, the model's gradient has a further term Jᵀc/μ."""

    matrix: Array
    jacobian: Array
    mu: Array
    residual: Array | None = None

    is_explicit: ClassVar[bool] = True
    is_split: ClassVar[bool] = True

    def mv(self, v: Vector) -> Vector:
        flat = tree.flatten(v)
        stiff = dense.matvec(self.jacobian.T, dense.matvec(self.jacobian, flat)) / self.mu
        return tree.unflatten(dense.matvec(self.matrix, flat) + stiff, v)

    def as_matrix(self, like: Vector) -> Array:
        return self.matrix + dense.matmul(self.jacobian.T, self.jacobian) / self.mu

    def whole_gradient(self, grad: Vector) -> Vector:
        if self.residual is None:
            return grad
        push = dense.matvec(self.jacobian.T, self.residual) / self.mu
        return tree.add(grad, tree.unflatten(push, grad))

    def scaled(self, factors: Vector) -> "Penalised":
        jacobian = self.jacobian * tree.flatten(factors)[None, :]
        return Penalised(
            Dense(self.matrix).scaled(factors).matrix, jacobian, self.mu, self.residual
        )

    def changed(self, change: AbstractChange, like: Vector) -> "Penalised":
        matrix = Dense(self.matrix).changed(change, like).matrix
        return Penalised(matrix, change.times(self.jacobian, like), self.mu, self.residual)

    def projected(self, projector: AbstractOperator, like: Vector) -> "Penalised":
        jacobian = dense.matmul(self.jacobian, projector.as_matrix(like))
        # Divided by μ, the rounding error left of a row that P removes would be a constraint.
        kept, whole = (jnp.max(jnp.abs(j), axis=1) for j in (jacobian, self.jacobian))
        is_removed = kept <= 4 * tree.size(like) ** 0.5 * tree.eps(like) * whole
        jacobian -= lax.stop_gradient(jnp.where(is_removed[:, None], jacobian, 0))
        matrix = Dense(self.matrix).projected(projector, like).matrix
        return Penalised(matrix, jacobian, self.mu, self.residual)

    def plus_diagonal(self, diagonal: Vector) -> "Penalised":
        matrix = Dense(self.matrix).plus_diagonal(diagonal).matrix
        return Penalised(matrix, self.jacobian, self.mu, self.residual)

    def is_valid(self) -> Array:
        return self.mu > 0

    def restricted(self, free: Vector, filler: tree.Scalar) -> "Penalised":
        jacobian = jnp.where(tree.flatten(free)[None, :], self.jacobian, 0)
        return Penalised(Dense(self.matrix).restricted(free, filler).matrix, jacobian, self.mu)

    def finite_part(self) -> "Penalised":
        matrix, jacobian = (
            Dense(part).finite_part().matrix for part in (self.matrix, self.jacobian)
        )
        return Penalised(matrix, jacobian, self.mu, self.residual)

    def rotated(self) -> Rotated:
        lower, basis = triangularize(self.jacobian)
        root_mu, padding = jnp.sqrt(self.mu), (0, len(basis) - lower.shape[1])
        lower /= root_mu
        residual = jnp.zeros_like(lower[:, 0]) if self.residual is None else self.residual
        return Rotated(
            basis=basis,
            soft=dense.symmetric_part(dense.matmul(basis, dense.matmul(self.matrix, basis.T))),
            jacobian=lower,
            stiff=jnp.pad(dense.matmul(lower.T, lower), padding),
            push=jnp.pad(dense.matvec(lower.T, residual / root_mu), padding),
        )

    def soft_sizes(self, basis: Array) -> Array:
        """The size of the terms in each diagonal entry of the rotated B, and so of its error."""
        magnitudes = jnp.abs(basis)
        return jnp.sum(dense.matmul(magnitudes, jnp.abs(self.matrix)) * magnitudes, axis=1)

    def negative_curvature(self, like: Vector, wanted: Array, max_steps: Array | int) -> Curvature:
        rotated = self.rotated()
        noise = 4 * len(self.matrix) * tree.eps(like) * self.soft_sizes(rotated.basis)
        found = search_matrix(dense.add_diagonal(rotated.matrix(), noise), rotated.push, wanted)
        direction = dense.matvec(rotated.basis.T, found.direction)
        return found._replace(direction=tree.unflatten(direction, like))

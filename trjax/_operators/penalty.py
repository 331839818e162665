"""The Hessian of a quadratic penalty function, kept in its parts."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import dense, tree
from .._linalg.dense.row_space import triangularize
from .._linalg.krylov.curvature import Curvature, search_matrix
from .._linalg.precision import TIGHT
from .._linalg.tree import Vector
from .base import AbstractChange, AbstractOperator, Dense


class Penalty(eqx.Module):
    """A model that gains (‖c + Jp‖² − ‖c‖²)/2μ. The subproblem's `grad` is then ∇f alone.

    Attributes:
        hessian: B, an (n, n) array that stands for its symmetric part, or a sparse matrix.
        jacobian: J, of shape (m, n) and of any rank. If both are SciPy or JAX sparse matrices with
            known indices, a large problem is factored as one, unless it has an `equality` or a
            `norm` that isn't diagonal.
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
    terms: tuple[Array, Array] | None = None
    """∇f and c, where the model's gradient is the sum ∇f + Jᵀc/μ, which has lost ∇f's digits."""

    is_explicit: ClassVar[bool] = True
    is_split: ClassVar[bool] = True

    def bend(self, v: Array) -> Array:
        return dense.matvec(self.matrix, v)

    def push(self, v: Array) -> Array:
        return dense.matvec(self.jacobian, v)

    def pull(self, r: Array) -> Array:
        return dense.matvec(self.jacobian.T, r)

    def mv(self, v: Vector) -> Vector:
        flat = tree.flatten(v)
        return tree.unflatten(self.bend(flat) + self.pull(self.push(flat)) / self.mu, v)

    def as_matrix(self, like: Vector) -> Array:
        return self.matrix + dense.matmul(self.jacobian.T, self.jacobian) / self.mu

    def whole_gradient(self, grad: Vector) -> Vector:
        if self.residual is None:
            return grad
        return tree.add(grad, tree.unflatten(self.pull(self.residual) / self.mu, grad))

    def scaled(self, factors: Vector) -> "Penalised":
        flat, matrix = tree.flatten(factors), Dense(self.matrix).scaled(factors).matrix
        terms = self.terms and (flat * self.terms[0], self.terms[1])
        return Penalised(matrix, self.jacobian * flat[None, :], self.mu, self.residual, terms)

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
        terms = self.terms and (jnp.where(tree.flatten(free), self.terms[0], 0), self.terms[1])
        matrix = Dense(self.matrix).restricted(free, filler).matrix
        return Penalised(matrix, jacobian, self.mu, None, terms)

    def finite_part(self) -> "Penalised":
        matrix, jacobian = (
            Dense(part).finite_part().matrix for part in (self.matrix, self.jacobian)
        )
        return Penalised(matrix, jacobian, self.mu, self.residual, self.terms)

    def taken_apart(self, grad: Array) -> tuple["Penalised", Array]:
        """The same model with ∇f for its gradient, if `terms` still add up to this one."""
        if self.terms is None:
            return self, grad
        own, c = self.terms
        sizes = jnp.abs(own) + dense.matvec(jnp.abs(self.jacobian.T), jnp.abs(c)) / self.mu
        error = jnp.abs(own + self.pull(c) / self.mu - grad)
        adds_up = tree.max_abs(error) <= tree.eps(grad) ** TIGHT * tree.max_abs(sizes)
        apart = Penalised(self.matrix, self.jacobian, self.mu, jnp.where(adds_up, c, 0))
        return apart, jnp.where(adds_up, own, grad)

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

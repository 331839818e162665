"""Linear equalities Ax = b, kept at every iterate."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import dense, tree
from .._linalg.precision import FINE
from .._linalg.tree import Vector
from .._models.objective import AbstractWrapper, Point
from .._operators.base import AbstractOperator
from .._operators.projection import NullSpace


class AffineSet(eqx.Module):
    """Its projections are orthogonal in the model's units, so that a step stays in its region."""

    matrix: Array
    target: Array
    scale: Vector | None
    null_space: NullSpace

    def __init__(self, matrix: Array, target: Array, like: Vector, scale: Vector | None) -> None:
        self.matrix, self.target, self.scale = matrix, target, scale
        scaled = matrix if scale is None else matrix * tree.flatten(scale)[None, :]
        self.null_space = NullSpace(scaled, like)

    def residual(self, x: Vector) -> Array:
        return dense.matvec(self.matrix, tree.flatten(x)) - self.target

    def project(self, x: Vector) -> Vector:
        return tree.subtract(x, self._times_scale(self.null_space.solve(self.residual(x))))

    def multipliers(self, grad: Vector) -> Array:
        return self.null_space.coefficients(self._times_scale(grad))

    def step_for(self, grad: Vector) -> Vector:
        """The steepest ascent within the set."""
        return self._times_scale(self.null_space.project(self._times_scale(grad)))

    def holds_at(self, x: Vector) -> Array:
        """For a projected x, whether the equations are consistent."""
        terms = jnp.sum(jnp.abs(self.matrix), axis=1) * tree.max_abs(x) + jnp.abs(self.target)
        return jnp.all(jnp.abs(self.residual(x)) <= tree.eps(x) ** FINE * terms)

    def reduce(self, grad: Vector) -> Vector:
        grad = self._times_scale(grad)
        # One projection leaves an error across the set as large as the rounding of the gradient.
        along = self.null_space.project(self.null_space.project(grad))
        is_noise = tree.max_abs(along) <= 2 * tree.eps(grad) * tree.max_abs(grad)
        along = tree.scale(jnp.where(is_noise, 0, 1).astype(tree.dtype(grad)), along)
        return along if self.scale is None else jax.tree.map(jnp.divide, along, self.scale)

    def restrict(self, hessian: AbstractOperator, like: Vector) -> AbstractOperator:
        if self.scale is None:
            return self.null_space.restrict(hessian, like)
        restricted = self.null_space.restrict(hessian.scaled(self.scale), like)
        return restricted.scaled(jax.tree.map(jnp.reciprocal, self.scale))

    def _times_scale(self, v: Vector) -> Vector:
        return v if self.scale is None else tree.multiply(self.scale, v)


class OnAffineSet(AbstractWrapper):
    """The objective at the projection of x. Every method then stays on the set by itself."""

    affine: AffineSet

    projects: ClassVar[bool] = True

    def evaluate(self, x: Vector) -> Point:
        point = self.inner.evaluate(self.affine.project(x))
        return point._replace(grad=self.affine.reduce(point.grad))

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        hessian = self.inner.second_derivative(x, as_matrix=as_matrix)
        return self.affine.restrict(hessian.finite_part(), x)

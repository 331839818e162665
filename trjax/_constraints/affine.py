"""Linear equalities Ax = b, kept at every iterate."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linalg import dense, tree
from .._linalg.tree import Vector
from .._models.objective import AbstractWrapper, Point
from .._operators import AbstractOperator
from .._projection import NullSpace


class AffineSet(eqx.Module):
    matrix: Array
    target: Array
    null_space: NullSpace

    def __init__(self, matrix: Array, target: Array, like: Vector) -> None:
        self.matrix, self.target, self.null_space = matrix, target, NullSpace(matrix, like)

    def residual(self, x: Vector) -> Array:
        return dense.matvec(self.matrix, tree.flatten(x)) - self.target

    def project(self, x: Vector) -> Vector:
        return tree.subtract(x, self.null_space.solve(self.residual(x)))

    def holds_at(self, x: Vector) -> Array:
        """For a projected x, whether the equations are consistent."""
        terms = jnp.sum(jnp.abs(self.matrix), axis=1) * tree.max_abs(x) + jnp.abs(self.target)
        return jnp.all(jnp.abs(self.residual(x)) <= tree.eps(x) ** (2 / 3) * terms)

    def reduce(self, grad: Vector) -> Vector:
        # One projection leaves an error across the set as large as the rounding of the gradient.
        along = self.null_space.project(self.null_space.project(grad))
        is_noise = tree.max_abs(along) <= 2 * tree.eps(grad) * tree.max_abs(grad)
        return tree.scale(jnp.where(is_noise, 0, 1).astype(tree.dtype(grad)), along)


class OnAffineSet(AbstractWrapper):
    """The objective at the projection of x. Every method then stays on the set by itself."""

    affine: AffineSet

    def evaluate(self, x: Vector) -> Point:
        point = self.inner.evaluate(self.affine.project(x))
        return point._replace(grad=self.affine.reduce(point.grad))

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        hessian = self.inner.second_derivative(x, as_matrix=as_matrix)
        return self.affine.null_space.restrict(hessian.finite_part(), x)

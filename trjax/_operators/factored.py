"""A Gauss-Newton Hessian, kept as a factor so that its condition number isn't squared."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linalg import dense, tree
from .._linalg.dense.batched import upper_factor
from .._linalg.tree import Vector
from .base import AbstractOperator


class Factored(AbstractOperator):
    """RᵀR. If `residual` z is given, the model is ½‖z + Rp‖² and its gradient is Rᵀz."""

    factor: Array
    residual: Array | None = None
    is_triangular: bool = eqx.field(static=True, default=False)

    is_explicit: ClassVar[bool] = True

    def mv(self, v: Vector) -> Vector:
        return tree.unflatten(
            dense.matvec(self.factor.T, dense.matvec(self.factor, tree.flatten(v))), v
        )

    def as_matrix(self, like: Vector) -> Array:
        return dense.matmul(self.factor.T, self.factor)

    def column_norms(self) -> Array:
        peaks = tree.nonzero(jnp.max(jnp.abs(self.factor), axis=0))
        return peaks * jnp.sqrt(jnp.sum((self.factor / peaks[None, :]) ** 2, axis=0))

    def scaled(self, factors: Vector) -> "Factored":
        factor = self.factor * tree.flatten(factors)[None, :]
        return Factored(factor, self.residual, self.is_triangular)

    def triangle(self) -> Array:
        return self.factor if self.is_triangular else upper_factor(self.factor)

    def restricted(self, free: Vector, filler: tree.Scalar) -> "Factored":
        return Factored(jnp.where(tree.flatten(free)[None, :], self.factor, 0))

    def finite_part(self) -> "Factored":
        return Factored(jnp.where(jnp.isfinite(self.factor), self.factor, 0), self.residual)

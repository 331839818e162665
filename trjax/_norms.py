"""Ellipsoidal norms, as changes of variable p = Wq that make the region a ball: WᵀMW = I."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ._linalg import dense, tree
from ._linalg.tree import Vector
from ._operators import AbstractOperator, Dense


class AbstractWhitening(eqx.Module):
    valid: eqx.AbstractVar[Array]
    """Whether M is positive definite. If not, W is the identity."""

    @abc.abstractmethod
    def step(self, q: Vector) -> Vector:
        """Wq."""

    @abc.abstractmethod
    def grad(self, g: Vector) -> Vector:
        """Wᵀg."""

    def hessian(self, hessian: AbstractOperator) -> AbstractOperator:
        """WᵀHW."""
        return _Whitened(hessian, self)


class _Whitened(AbstractOperator):
    inner: AbstractOperator
    whitening: AbstractWhitening

    def mv(self, v: Vector) -> Vector:
        return self.whitening.grad(self.inner.mv(self.whitening.step(v)))


class DiagonalWhitening(AbstractWhitening):
    factors: Vector
    valid: Array

    def __init__(self, diagonal: Vector) -> None:
        self.valid = tree.all_of(lambda d: (d > 0) & (d < jnp.inf), diagonal)
        self.factors = jax.tree.map(lambda d: jnp.where(self.valid, d, 1) ** -0.5, diagonal)

    def step(self, q: Vector) -> Vector:
        return tree.multiply(self.factors, q)

    def grad(self, g: Vector) -> Vector:
        return tree.multiply(self.factors, g)

    def hessian(self, hessian: AbstractOperator) -> AbstractOperator:
        return hessian.scaled(self.factors)


class CholeskyWhitening(AbstractWhitening):
    """W = L⁻ᵀ, where M = LLᵀ."""

    factor: Array
    valid: Array

    def __init__(self, matrix: Array) -> None:
        factor = jnp.linalg.cholesky(matrix)
        self.valid = jnp.all(jnp.isfinite(factor))
        self.factor = jnp.where(self.valid, factor, jnp.eye(len(matrix), dtype=matrix.dtype))

    def step(self, q: Vector) -> Vector:
        return tree.unflatten(dense.solve_lower(self.factor, tree.flatten(q), transpose=True), q)

    def grad(self, g: Vector) -> Vector:
        return tree.unflatten(dense.solve_lower(self.factor, tree.flatten(g)), g)

    def hessian(self, hessian: AbstractOperator) -> AbstractOperator:
        if not isinstance(hessian, Dense):
            return super().hessian(hessian)
        half = dense.solve_lower(self.factor, hessian.matrix)
        return Dense(dense.symmetric_part(dense.solve_lower(self.factor, half.T)))

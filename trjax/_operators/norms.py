"""Ellipsoidal norms, as changes of variable p = Wq that make the region a ball: WᵀMW = I."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import dense, rows, tree
from .._linalg.tree import Vector
from .base import AbstractOperator, Dense
from .low_rank import Compact
from .penalty import Penalised


class AbstractWhitening(eqx.Module):
    valid: eqx.AbstractVar[Array]
    """Whether M is positive definite. If not, W is the identity."""

    @abc.abstractmethod
    def step(self, q: Vector) -> Vector:
        """Wq."""

    @abc.abstractmethod
    def grad(self, g: Vector) -> Vector:
        """Wᵀg."""

    def times(self, matrix: Array, like: Vector) -> Array:
        """AW, for a matrix A on the flattened vector."""
        return jax.vmap(lambda row: tree.flatten(self.grad(tree.unflatten(row, like))))(matrix)

    def hessian(self, hessian: AbstractOperator, like: Vector) -> AbstractOperator:
        """WᵀHW."""
        if not isinstance(hessian, Dense | Penalised):
            return _Whitened(hessian, self)
        matrix = dense.symmetric_part(self.times(self.times(hessian.matrix, like).T, like))
        if isinstance(hessian, Dense):
            return Dense(matrix)
        return Penalised(matrix, self.times(hessian.jacobian, like), hessian.mu, hessian.residual)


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

    def hessian(self, hessian: AbstractOperator, like: Vector) -> AbstractOperator:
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


class LowRankWhitening(AbstractWhitening):
    """W = S(I + UᵀCU) for M = D + VᵀEV, where S = D^(−½) and U = VS.

    The second factor is (I + UᵀEU)^(−½). It comes from eigenvectors, whose derivatives may not
    exist, so it is built from a frozen M and the derivative rule deals with M itself.
    """

    diagonal: DiagonalWhitening
    root: Compact
    valid: Array

    def __init__(self, norm: Compact, like: Vector) -> None:
        self.diagonal = DiagonalWhitening(norm.diagonal_like(like))
        scaled = rows.scale_rows(norm.rows, self.diagonal.factors)
        scaled, weights = rows.orthonormalize(scaled, norm.weights)
        coefficients, values = jax.lax.linalg.eigh(weights)
        self.valid = self.diagonal.valid & jnp.all(values > -1)
        gains = jnp.expm1(-0.5 * jnp.log1p(values))
        weights = dense.matmul(coefficients * gains[None, :], coefficients.T)
        parts = tree.where(self.valid, (scaled, weights), tree.zeros_like((scaled, weights)))
        self.root = Compact(jnp.ones((), values.dtype), *parts)

    def step(self, q: Vector) -> Vector:
        return self.diagonal.step(self.root.mv(q))

    def grad(self, g: Vector) -> Vector:
        return self.root.mv(self.diagonal.grad(g))

    def hessian(self, hessian: AbstractOperator, like: Vector) -> AbstractOperator:
        if not isinstance(hessian, Compact):
            return super().hessian(hessian, like)
        return hessian.scaled(self.diagonal.factors).sandwiched(self.root, like)

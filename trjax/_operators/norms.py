"""Ellipsoidal norms, as changes of variable p = Wq that make the region a ball: WᵀMW = I."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import dense, lapack, rows, tree
from .._linalg.tree import Vector
from .base import AbstractChange, AbstractOperator
from .low_rank import Compact


class AbstractWhitening(AbstractChange):
    valid: eqx.AbstractVar[Array]
    """Whether M is positive definite. If not, W is the identity."""

    def hessian(self, hessian: AbstractOperator, like: Vector) -> AbstractOperator:
        """WᵀHW."""
        return hessian.changed(self, like)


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
        factor = lapack.cholesky(matrix)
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
        coefficients, values = lapack.eigh(weights)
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
        return hessian.scaled(self.diagonal.factors).sandwiched(self.root, like)


class Norm(NamedTuple):
    whitening: AbstractWhitening
    whitened: AbstractOperator | None = None
    """WᵀMW, if W doesn't carry the derivative of M."""
    given: AbstractOperator | None = None
    """M, if the change can lose digits."""

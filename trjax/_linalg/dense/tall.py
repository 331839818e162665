"""The singular values of a tall matrix, and the inverse of its Gram matrix."""

import jax.numpy as jnp
from jax import Array, lax

from .batched import upper_factor
from .jacobi import svd
from .kernels import add_diagonal, cholesky, matmul, solve_lower


def right_singular(matrix: Array) -> tuple[Array, Array]:
    """σ and Vᵀ, with no derivative. Given few columns, an SVD on CUDA would form all of U."""
    triangle = upper_factor(lax.stop_gradient(matrix))
    _, singular, right = svd(triangle)
    order = jnp.argsort(-singular)
    return singular[order], right[order]


def inverse_root(matrix: Array, singular: Array, right: Array, is_kept: Array) -> Array:
    """R with RᵀR = (AᵀA)⁻¹ on the directions kept. It has derivatives even at equal σ."""
    root = jnp.where(is_kept[:, None], right / jnp.where(is_kept, singular, 1)[:, None], 0)
    left = matmul(matrix, root.T)
    return solve_lower(cholesky(add_diagonal(matmul(left.T, left), ~is_kept)), root)

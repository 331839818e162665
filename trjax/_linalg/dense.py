"""Small dense kernels, at full precision on every device."""

import jax.numpy as jnp
from jax import Array, lax


def matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def symmetric_part(matrix: Array) -> Array:
    return 0.5 * matrix + 0.5 * matrix.T


def add_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + _as_row(diagonal, matrix), matrix)


def _as_row(values: Array | float, matrix: Array) -> Array:
    return jnp.asarray(values, matrix.dtype).reshape(1, -1)


def scale_both_sides(matrix: Array, factors: Array) -> Array:
    return factors[:, None] * matrix * factors[None, :]


def equilibrate(matrix: Array) -> tuple[Array, Array]:
    """DAD and the diagonal of D, which brings a symmetric A to a unit diagonal where it can."""
    info = jnp.finfo(matrix.dtype)
    floor = info.eps * jnp.max(jnp.abs(matrix)) + info.tiny
    factors = lax.rsqrt(jnp.maximum(jnp.abs(jnp.diagonal(matrix)), floor))
    return scale_both_sides(matrix, factors), factors


def cholesky(matrix: Array) -> Array:
    """The lower factor, which holds NaNs unless the matrix is positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve_lower(factor: Array, rhs: Array, *, transpose: bool = False) -> Array:
    columns = rhs.reshape(len(factor), -1)
    solution = lax.linalg.triangular_solve(
        factor, columns, left_side=True, lower=True, transpose_a=transpose
    )
    return solution.reshape(rhs.shape)


def cholesky_solve(factor: Array, rhs: Array) -> Array:
    return solve_lower(factor, solve_lower(factor, rhs), transpose=True)

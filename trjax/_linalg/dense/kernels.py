"""Small dense kernels, at full precision on every device."""

import jax.numpy as jnp
from jax import Array, lax

from .. import lapack

SUMMED = 8
"""A product with so short a vector fuses, and batches well, if it is written as a sum."""


def matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def matvec(matrix: Array, v: Array) -> Array:
    return jnp.sum(matrix * v[None, :], axis=1) if len(v) <= SUMMED else matmul(matrix, v)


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


def graded(matrix: Array) -> tuple[Array, Array, Array]:
    """A symmetric matrix made ready for an orthogonal reduction, its row order, and the inverse.

    With the large entries first, a reduction keeps the small eigenvalues of a badly scaled matrix.
    """
    index = jnp.arange(len(matrix), dtype=jnp.int32)
    rows, columns = index[:, None], index[None, :]
    sizes = jnp.abs(jnp.diagonal(matrix))
    if len(matrix) > 32:
        order = jnp.argsort(-sizes).astype(jnp.int32)
        ranks = jnp.zeros_like(index).at[order].set(index)
    else:
        # Counting batches far better than a sort.
        ahead = jnp.where(
            columns < rows, sizes[None, :] >= sizes[:, None], sizes[None, :] > sizes[:, None]
        )
        ranks = jnp.sum(ahead, axis=1, dtype=jnp.int32)
        order = jnp.max(jnp.where(ranks[None, :] == rows, columns, 0), axis=1)
    permuted = take(take(matrix, order).T, order)
    return jnp.where(rows == columns, lifted(permuted, len(matrix)), permuted), order, ranks


def lifted(diagonal: Array, size: int) -> Array:
    """A few rounding units more, so that a reduction can't make a singular matrix indefinite."""
    return diagonal + (2 * size**0.5 + 2) * float(jnp.finfo(diagonal.dtype).eps) * jnp.abs(diagonal)


def take(values: Array, rows: Array) -> Array:
    return values.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def cholesky(matrix: Array) -> Array:
    """The lower factor, which holds NaNs unless the matrix is positive definite."""
    return lapack.cholesky(matrix, symmetrize_input=False)


def are_safe_pivots(pivots: Array, margin: float = 100) -> Array:
    """Whether they stand clear of rounding, for a matrix with columns of about unit length."""
    return jnp.all(pivots > margin * jnp.finfo(pivots.dtype).eps)


def solve_lower(factor: Array, rhs: Array, *, transpose: bool = False) -> Array:
    columns = rhs.reshape(len(factor), -1)
    solution = lapack.triangular_solve(
        factor, columns, left_side=True, lower=True, transpose_a=transpose
    )
    return solution.reshape(rhs.shape)


def cholesky_solve(factor: Array, rhs: Array) -> Array:
    return solve_lower(factor, solve_lower(factor, rhs), transpose=True)

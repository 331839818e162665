"""Roots of the inverse of a curvature that may be singular. Its diagonal is near 1 throughout."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import dense, tree
from .._linalg.dense.eigen import decompose
from .._linalg.dense.tall import inverse_root, right_singular

_NOISE = 16
"""The rounding units by which a symmetric matrix is assumed to be wrong."""
_TRUSTED = 0.01
"""A variance that rounding may change by more than this part is not determined."""


class Inverse(NamedTuple):
    root: Array
    """RᵀR is the inverse, on the directions that are determined."""
    unknown: Array
    """Rows that span the others."""
    rank: Array


def of_factor(matrix: Array, eps: float) -> Inverse:
    """Of AᵀA, which is not formed."""
    singular, right = right_singular(matrix)
    is_real = singular > 10 * max(matrix.shape) ** 0.5 * eps * singular[0]
    known = jnp.where(is_real[:, None], right, 0)
    unknown = dense.add_diagonal(-dense.matmul(known.T, known), 1.0)
    return Inverse(inverse_root(matrix, singular, right, is_real), unknown, jnp.sum(is_real))


def of_matrix(matrix: Array, eps: float, doubt: Array) -> Inverse:
    """A curvature below `doubt` counts as none, and so does one that is negative."""
    values, vectors = decompose(lax.stop_gradient(matrix))
    is_real = values > _NOISE * eps * tree.max_abs(values) + doubt
    root = jnp.where(is_real, lax.rsqrt(values), 0)[:, None] * vectors.T
    # This changes nothing, but has derivatives even at equal eigenvalues.
    whitened = dense.matmul(root, dense.matmul(matrix, root.T))
    root = dense.solve_lower(dense.cholesky(dense.add_diagonal(whitened, ~is_real)), root)
    return Inverse(root, jnp.where(is_real[:, None], 0, vectors.T), jnp.sum(is_real))


def of_large_matrix(matrix: Array, eps: float) -> Inverse:
    """By one Cholesky factor of A + δI, whose inverse Σ has the derivative −Σ² in δ."""
    shift, identity = _NOISE * eps, jnp.eye(len(matrix), dtype=matrix.dtype)
    root = dense.solve_lower(dense.cholesky(dense.add_diagonal(matrix, shift)), identity)
    inverse = lax.stop_gradient(dense.matmul(root.T, root))
    variances = jnp.diagonal(inverse)
    is_unknown = ~(shift * jnp.sum(inverse**2, axis=0) <= _TRUSTED * variances)
    # One row will do, as no function is likely to be orthogonal to it.
    unknown = jnp.where(is_unknown, tree.scrambled_like(variances), 0)[None, :]
    return Inverse(root, unknown, len(matrix) - jnp.round(shift * jnp.sum(variances)))

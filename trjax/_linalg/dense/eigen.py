"""The eigendecomposition of small symmetric matrices, which may be badly scaled.

On a few rows, a call of LAPACK is nearly all overhead. Jacobi's rotations are plain arithmetic, and
they keep the small eigenvalues of a graded matrix in any order (Demmel and Veselić, 1992).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import lapack, loops, tree
from ..control import by_platform, count, lanes_last
from .kernels import graded, lifted, take

Decomposition = tuple[Array, Array]

_ROTATED_SIZE = 4 if jax.__version_info__ >= (0, 12) else 2
"""From that version XLA makes one kernel of a small loop, unless it calls LAPACK."""
_MAX_SWEEPS = 30


def decompose(matrix: Array) -> Decomposition:
    """The ascending eigenvalues, and the eigenvectors as columns."""
    if len(matrix) > _ROTATED_SIZE:
        return _by_library(matrix)
    rotated = lanes_last(_by_rotations)
    # One rotation needs no loop, which would cost an accelerator a wait at each turn.
    if len(matrix) <= 2:
        return rotated(matrix)
    return by_platform(matrix, cpu=rotated, accelerator=_by_library)


def _by_library(matrix: Array) -> Decomposition:
    ordered, _, ranks = graded(matrix)
    vectors, values = lapack.eigh(ordered, symmetrize_input=False)
    return values, take(vectors, ranks)


class _Rotated(NamedTuple):
    matrix: Array
    rows: Array
    """The eigenvectors so far."""
    is_coupled: Array
    """A lane that is not stays as it is, so that it doesn't depend on the others."""
    turns: Array


@jax.numpy_rank_promotion("allow")
def _by_rotations(matrix: Array) -> Decomposition:
    """Each turn rotates disjoint pairs of rows. Trailing axes are lanes."""
    size, index = len(matrix), jnp.arange(len(matrix), dtype=jnp.int32)
    i = index.reshape(size, *(1,) * (matrix.ndim - 2))
    row, column, eps = i[:, None], i[None, :], tree.eps(matrix)
    schedule = jnp.asarray(_round_robin(size))

    def entries(of: Array, rows: Array, columns: Array) -> Array:
        return take(of.reshape(size * size, *of.shape[2:]), rows * size + columns)

    def rotate(last: _Rotated) -> _Rotated:
        partners = lax.dynamic_index_in_dim(schedule, last.turns % len(schedule), keepdims=False)
        partner = partners.reshape(i.shape)
        # Both of a pair must read one entry, or their rotation would not be orthogonal.
        coupling = entries(last.matrix, jnp.maximum(index, partners), jnp.minimum(index, partners))
        own, other = entries(last.matrix, index, index), entries(last.matrix, partners, partners)
        gap = 0.5 * other - 0.5 * own
        is_falling = jnp.where(gap == 0, partner < i, gap < 0)
        reach = tree.nonzero(jnp.abs(gap) + jnp.hypot(gap, coupling))
        tangent = coupling / jnp.where(is_falling, -reach, reach)
        tangent = jnp.where(last.is_coupled & (partner != i), tangent, 0)
        cosine = lax.rsqrt(1 + tangent**2)

        def mixed(rows: Array) -> Array:
            return cosine[:, None] * (rows - tangent[:, None] * take(rows, partners))

        rest = jnp.where(column == partner[:, None], 0, mixed(mixed(last.matrix).swapaxes(0, 1)))
        rotated = jnp.where(row == column, (own - tangent * coupling)[:, None], rest)
        roots = jnp.sqrt(jnp.abs(entries(rotated, index, index)))
        is_left = (column < row) & (jnp.abs(rotated) > eps * roots[:, None] * roots[None])
        is_coupled = last.is_coupled & jnp.any(is_left, axis=(0, 1))
        return _Rotated(rotated, mixed(last.rows), is_coupled, last.turns + 1)

    def goes_on(last: _Rotated) -> Array:
        return jnp.any(last.is_coupled) & (last.turns < _MAX_SWEEPS * len(schedule))

    start = jnp.where(row == column, lifted(matrix, size), matrix)
    identity = (row == column) + jnp.zeros_like(matrix)
    last = _Rotated(start, identity, jnp.ones(matrix.shape[2:], bool), count())
    last = rotate(last) if size <= 2 else loops.while_loop(goes_on, rotate, last)
    values = entries(last.matrix, index, index)
    ahead = jnp.where(column < row, values[None] <= values[:, None], values[None] < values[:, None])
    is_placed = jnp.sum(ahead, axis=1, dtype=jnp.int32)[:, None] == column
    # A rotation would drop a NaN beside the diagonal.
    values += jnp.sum(0 * matrix, axis=(0, 1))
    vectors = jnp.sum(jnp.where(is_placed[:, None], last.rows[:, :, None], 0), axis=0)
    return jnp.sum(jnp.where(is_placed, values[:, None], 0 * values[:, None]), axis=0), vectors


def _round_robin(size: int) -> np.ndarray:
    """Each row's partner in each turn of a sweep. With an odd size, one row a turn has itself."""
    odd = size - 1 + size % 2
    partners = np.arange(odd, dtype=np.int32)[:, None] - np.arange(odd, dtype=np.int32)[None, :]
    partners %= odd
    if odd == size:
        return partners
    is_alone = partners == np.arange(odd)
    return np.c_[np.where(is_alone, odd, partners), is_alone.argmax(axis=1)].astype(np.int32)

"""The singular value decomposition of small matrices, many at a time.

Rotations vectorise across a batch, where LAPACK takes its matrices one by one.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import lapack, loops, tree
from ..control import count, lanes_last

Decomposition = tuple[Array, Array, Array]

_MANY_LANES, _JACOBI_SIZE = 16, 8
_CUDA_BATCH_SIZE = 32
"""cuSOLVER takes larger matrices one at a time."""
_MAX_SWEEPS = 30


@jax.custom_batching.custom_vmap
def svd(matrix: Array) -> Decomposition:
    """The thin U, σ and Vᵀ, in no particular order. Where σ is 0, its vectors may be too."""
    return _by_library(matrix)


@svd.def_vmap
def _(lanes: int, batched: Any, matrices: Array) -> tuple[Decomposition, tuple[bool, bool, bool]]:
    rows, columns = matrices.shape[1:]
    if lanes < _MANY_LANES:
        found = _by_library(matrices)
    elif columns <= rows <= _JACOBI_SIZE:
        # LAPACK takes the lanes one by one, and on so small a matrix its overhead is all the cost.
        found = _by_rotations(matrices)
    elif max(rows, columns) > _CUDA_BATCH_SIZE:
        found = lax.platform_dependent(
            matrices, cpu=_by_library, tpu=_by_library, default=_by_rotations
        )
    else:
        found = _by_library(matrices)
    return found, (True, True, True)


def _by_library(matrices: Array) -> Decomposition:
    left, singular, right = lapack.svd(matrices, full_matrices=False)
    return left, singular, right


def _by_rotations(matrices: Array) -> Decomposition:
    if matrices.shape[1] >= matrices.shape[2]:
        return jax.vmap(lanes_last(_one_sided_jacobi))(matrices)
    left, singular, right = _by_rotations(matrices.mT)
    return right.mT, singular, left.mT


@jax.numpy_rank_promotion("allow")
def _one_sided_jacobi(matrix: Array) -> tuple[Array, Array, Array]:
    """Hestenes's method, with pairs of columns in round-robin order. Trailing axes are lanes."""
    (rows, size), lanes = matrix.shape[:2], matrix.shape[2:]
    half, eps = (size + 1) // 2, tree.eps(matrix)
    unit = tree.nonzero(jnp.max(jnp.abs(matrix), axis=(0, 1)))
    identity = jnp.eye(size, dtype=matrix.dtype).reshape(size, size, *(1,) * len(lanes))
    # Item j holds column j of the matrix and then of V. An odd size gets one item of zeros.
    stacked = jnp.concatenate([matrix / unit, identity + jnp.zeros_like(matrix[:size])])
    items = stacked.swapaxes(0, 1)
    items = jnp.concatenate([items, jnp.zeros_like(items[: 2 * half - size])])

    def rotate(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, b, is_skew = carry
        aa, bb, ab = (
            jnp.sum(x[:, :rows] * y[:, :rows], axis=1) for x, y in ((a, a), (b, b), (a, b))
        )
        needed = jnp.abs(ab) > 2 * eps * jnp.sqrt(aa * bb) + eps**3
        gap = 0.5 * (bb - aa)
        root = jnp.sqrt(gap**2 + ab**2)
        tangent = jnp.where(needed, ab / jnp.where(gap < 0, gap - root, gap + root), 0)[:, None]
        cosine = lax.rsqrt(1 + tangent**2)
        a, b = cosine * (a - tangent * b), cosine * (b + tangent * a)
        if half > 1:
            a, b = jnp.concatenate([a[:1], b[:1], a[1:-1]]), jnp.concatenate([b[1:], a[-1:]])
        return a, b, is_skew | jnp.any(needed)

    def sweep(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        a, b, _, sweeps = carry
        return *loops.fori_loop(0, 2 * half - 1, rotate, (a, b, jnp.zeros((), bool))), sweeps + 1

    start = (items[:half], items[half:], jnp.ones((), bool), count())
    a, b, _, _ = loops.while_loop(lambda carry: carry[2] & (carry[3] < _MAX_SWEEPS), sweep, start)
    # A whole sweep brings every item back to its place.
    items = jnp.concatenate([a, b])[:size]
    singular = jnp.sqrt(jnp.sum(items[:, :rows] ** 2, axis=1))
    left = items[:, :rows] / tree.nonzero(singular)[:, None]
    return left.swapaxes(0, 1), unit * singular, items[:, rows:]

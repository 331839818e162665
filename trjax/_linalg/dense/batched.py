"""Factorisations of small matrices that vectorise across a batch, and have no derivative.

LAPACK takes the lanes one by one, and at these sizes its overhead is most of the cost.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import lapack, loops, tree, varying
from ..control import by_platform, may_be_spread, when
from ..precision import ROUGH
from . import kernels

_MANY_LANES, _FEW_COLUMNS, _FEW_ROWS = 16, 8, 24
_BATCHED_ROWS, _BLOCK_ASPECT = 128, 4
"""With more rows than this for each lane, jaxlib gives cuSOLVER one lane at a time."""


@jax.custom_batching.custom_vmap
def cholesky(matrices: Array) -> Array:
    """The lower factors, which hold NaNs unless a matrix is positive definite."""
    return kernels.cholesky(matrices)


@cholesky.def_vmap
def _(lanes: int, batched: Any, matrices: Array) -> tuple[Array, bool]:
    if lanes < _MANY_LANES or matrices.shape[-1] > _FEW_ROWS or may_be_spread():
        return cholesky(matrices), True
    return by_platform(matrices, cpu=_by_elimination, accelerator=kernels.cholesky), True


def _by_elimination(matrices: Array) -> Array:
    size = matrices.shape[-1]
    index = jnp.arange(size)[:, None, None]

    def eliminate(k: Array, columns: Array) -> Array:
        column = lax.dynamic_index_in_dim(columns, k, keepdims=False)
        column *= lax.rsqrt(lax.dynamic_index_in_dim(column, k))
        rest = jnp.where(index > k, columns - column[:, None] * column[None], columns)
        return jnp.where(index == k, column[None], rest)

    columns = loops.fori_loop(0, size, eliminate, matrices.reshape(-1, size, size).T)
    return jnp.tril(columns.T).reshape(matrices.shape)


def _by_library(matrices: Array) -> Array:
    return lapack.qr(matrices, mode="r")


@jax.custom_batching.custom_vmap
def upper_factor(matrices: Array) -> Array:
    """R in A = QR."""
    return _by_library(matrices)


@upper_factor.def_vmap
def _(lanes: int, batched: Any, matrices: Array) -> tuple[Array, bool]:
    if lanes < _MANY_LANES or not _is_too_tall(matrices):
        return upper_factor(matrices), True
    return by_platform(matrices, cpu=_by_library, accelerator=_by_blocks), True


def _is_too_tall(matrices: Array) -> bool:
    *lanes, rows, columns = matrices.shape
    return rows > max(_BATCHED_ROWS * math.prod(lanes), _BLOCK_ASPECT * columns)


def _by_blocks(matrices: Array) -> Array:
    """The factors of blocks of rows, stacked, have the factor of the whole."""
    while _is_too_tall(matrices):
        *lanes, rows, columns = matrices.shape
        height = max(_BATCHED_ROWS, _BLOCK_ASPECT * columns)
        padded = jnp.pad(matrices, [(0, 0)] * len(lanes) + [(0, -rows % height), (0, 0)])
        matrices = _by_library(padded.reshape(*lanes, -1, height, columns)).reshape(
            *lanes, -1, columns
        )
    return _by_library(matrices)


def orthonormal_factor(matrix: Array) -> Array:
    """The thin Q in A = QR, for a few columns. cuSOLVER never forms it for a whole batch."""
    return by_platform(matrix, cpu=lambda matrix: lapack.qr(matrix)[0], accelerator=_by_reflections)


def _by_reflections(matrix: Array) -> Array:
    index, rest = jnp.arange(len(matrix)), matrix
    product = jnp.eye(len(matrix), dtype=matrix.dtype)
    for k in range(matrix.shape[1]):
        below, _ = tree.normalize(jnp.where(index >= k, rest[:, k], 0))
        v, _ = tree.normalize(below + (index == k) * jnp.copysign(1, below[k]))
        rest -= 2 * jnp.outer(v, kernels.matvec(rest.T, v))
        product -= 2 * jnp.outer(kernels.matvec(product, v), v)
    return product[:, : matrix.shape[1]]


def _by_qr(columns: Array, z: Array) -> Array:
    return upper_factor(jnp.concatenate([columns, z[None, :]]).T)[:-1]


@jax.custom_batching.custom_vmap
def triangle(columns: Array, z: Array) -> Array:
    """R in [J, z] = QR, without its last row. `columns` is Jᵀ."""
    return _by_qr(columns, z)


@triangle.def_vmap
def _(lanes: int, batched: Any, *args: Array) -> tuple[Array, bool]:
    is_small = (
        lanes >= _MANY_LANES and args[0].shape[-2] <= _FEW_COLUMNS and not varying.is_manual()
    )
    axes = [0 if is_batched else None for is_batched in batched]
    return jax.vmap(_by_sums if is_small else _by_qr, axes)(*args), True


def _by_sums(columns: Array, z: Array) -> Array:
    """Cholesky's factor of the normal equations.

    That squares the condition number, so a lane with a small pivot gets LAPACK's QR after all.
    """
    size, vectors = len(columns), [*columns, z]
    pairs = [(i, j) for i in range(size) for j in range(i, size + 1)]
    # As one reduction, these take a quarter of the time of a matrix product.
    terms = [vectors[i] * vectors[j] for i, j in pairs]
    totals = lax.reduce(terms, [np.zeros((), z.dtype)] * len(pairs), tree.add, [0])
    sums = dict(zip(pairs, totals, strict=True))
    rows: list[list[Array]] = []
    is_safe = jnp.ones((), bool)
    for i in range(size):
        left = [sums[i, j] - sum(row[i] * row[j] for row in rows) for j in range(i, size + 1)]
        is_safe &= (left[0] > tree.eps(z) ** ROUGH * sums[i, i]) & (left[0] < jnp.inf)
        rows.append([jnp.zeros_like(left[0])] * i + [entry / jnp.sqrt(left[0]) for entry in left])
    factor = jnp.stack([entry for row in rows for entry in row]).reshape(size, size + 1)

    def mend(factor: Array) -> Array:
        # Unless it depends on the carry, XLA takes the factorisation ahead of `when`.
        return _by_qr(*lax.optimization_barrier((factor, columns, z))[1:])

    return when(~is_safe, mend, factor)

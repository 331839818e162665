"""The triangle R of [J, z] = QR, which is all that a fit's model needs of a tall Jacobian."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import lapack, tree, varying
from ..control import when
from ..precision import ROUGH

_MANY_LANES, _FEW_COLUMNS = 16, 8


def _by_library(columns: Array, z: Array) -> Array:
    return lapack.qr(jnp.concatenate([columns, z[None, :]]).T, mode="r")[:-1]


@jax.custom_batching.custom_vmap
def triangle(columns: Array, z: Array) -> Array:
    """Its rows but the last. `columns` is Jᵀ."""
    return _by_library(columns, z)


@triangle.def_vmap
def _(lanes: int, batched: Any, *args: Array) -> tuple[Array, bool]:
    is_small = (
        lanes >= _MANY_LANES and args[0].shape[-2] <= _FEW_COLUMNS and not varying.is_manual()
    )
    axes = [0 if is_batched else None for is_batched in batched]
    return jax.vmap(_by_sums if is_small else _by_library, axes)(*args), True


def _by_sums(columns: Array, z: Array) -> Array:
    """Cholesky's factor of the normal equations, which vectorises across a batch.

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
        return _by_library(*lax.optimization_barrier((factor, columns, z))[1:])

    return when(~is_safe, mend, factor)

"""Reduction of a symmetric matrix to tridiagonal form, QᵀAQ = T."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import lapack, loops, tree
from ..control import by_platform
from .kernels import matmul, matvec


class Reduction(NamedTuple):
    """T, and Q as a product of reflectors I − τvvᵀ in LAPACK's packed form."""

    packed: Array
    diagonal: Array
    off_diagonal: Array
    taus: Array

    def rotate(self, vector: Array, *, transpose: bool = False) -> Array:
        """Qv, or Qᵀv."""
        if len(vector) <= 2:
            return vector
        # LAPACK's `ormqr` does this, but `jax.export` refuses it.
        index, rows = jnp.arange(len(vector)), self.packed.T

        def in_turn(vector: Array) -> Array:
            def reflect(turn: Array, vector: Array) -> Array:
                k = turn if transpose else len(vector) - 2 - turn
                row, tau = (
                    lax.dynamic_index_in_dim(a, k, keepdims=False) for a in (rows, self.taus)
                )
                v = jnp.where(index > k + 1, row, index == k + 1)
                return vector - tau * tree.dot(v, vector) * v

            return loops.fori_loop(0, len(vector) - 1, reflect, vector)

        def at_once(vector: Array) -> Array:
            """Q = I − VᵀU⁻¹τV, where U is the unit upper triangle of τVVᵀ."""
            size = len(vector)
            reflectors = jnp.triu(rows[:-1], 2) + jnp.eye(size - 1, size, 1, vector.dtype)
            upper = self.taus[:, None] * jnp.triu(matmul(reflectors, reflectors.T), 1)
            solve = functools.partial(lapack.solve_triangular, upper, unit_diagonal=True)
            along = matvec(reflectors, vector)
            weights = self.taus * solve(along, trans=1) if transpose else solve(self.taus * along)
            return vector - matvec(reflectors.T, weights)

        return by_platform(vector, cpu=in_turn, accelerator=at_once)


def tridiagonalize(matrix: Array) -> Reduction:
    if len(matrix) <= 2:
        off_diagonal = jnp.diagonal(matrix, -1)
        return Reduction(matrix, jnp.diagonal(matrix), off_diagonal, jnp.zeros_like(off_diagonal))
    return _reduce(matrix)


@jax.custom_batching.custom_vmap
def _reduce(matrix: Array) -> Reduction:
    # XLA has the reduction only where LAPACK or cuSOLVER does.
    return lax.platform_dependent(matrix, cpu=_native, cuda=_native, default=portable_reduction)


@_reduce.def_vmap
def _(lanes: int, batched: Any, matrices: Array) -> tuple[Reduction, Any]:
    """cuSOLVER would take the lanes one by one."""
    found = by_platform(matrices, cpu=jax.vmap(_native), accelerator=jax.vmap(portable_reduction))
    return found, jax.tree.map(lambda _: True, found)


def _native(matrix: Array) -> Reduction:
    # LAPACK reads by columns, so the transpose needs no copy.
    return Reduction(*lapack.tridiagonal(matrix.T, lower=True))


def portable_reduction(matrix: Array) -> Reduction:
    """The same reduction from elementwise operations, for any device."""
    index = jnp.arange(len(matrix))

    def eliminate(work: Array, column: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        below = jnp.where(index > column, work[:, column], 0)
        pivot = below[column + 1]
        length = tree.norm(below)
        entry = jnp.where(pivot < 0, length, -length)
        tau = (entry - pivot) / tree.nonzero(entry)
        v = jnp.where(index == column + 1, 1, below / tree.nonzero(pivot - entry))
        w = tau * jnp.sum(work * v[None, :], axis=1)
        w = w - 0.5 * tau * jnp.sum(w * v) * v
        return work - jnp.outer(v, w) - jnp.outer(w, v), (v, entry, tau)

    reduced, (reflectors, off_diagonal, taus) = loops.scan(eliminate, matrix, index[:-1])
    packed = jnp.pad(reflectors.T, ((0, 0), (0, 1)))
    return Reduction(packed, jnp.diagonal(reduced), off_diagonal, taus)

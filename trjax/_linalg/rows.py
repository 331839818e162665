"""A few long vectors, held as a pytree whose leaves have one more leading axis: V in formulas."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import dense, lapack, loops, tree
from .control import by_platform, may_be_spread
from .tree import Vector

Rows = Any
_HIGHEST = lax.Precision.HIGHEST
_BLOCK = 2048


def zero_rows(number: int, like: Vector) -> Rows:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (number, *x.shape)), tree.zeros_like(like))


def rows_of(columns: Array, like: Vector) -> Rows:
    """The columns of an (n, k) matrix that acts on the flattened vector."""
    return jax.vmap(lambda column: tree.unflatten(column, like), in_axes=1)(columns)


def set_row(rows: Rows, index: Array, v: Vector) -> Rows:
    return jax.tree.map(lambda r, x: lax.dynamic_update_index_in_dim(r, x, index, 0), rows, v)


def get_row(rows: Rows, index: Array) -> Vector:
    return jax.tree.map(lambda r: lax.dynamic_index_in_dim(r, index, 0, keepdims=False), rows)


def concatenate(*parts: Rows) -> Rows:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def scale_rows(rows: Rows, factors: Vector) -> Rows:
    """Each row times the same vector, entry by entry."""
    return jax.tree.map(lambda r, f: r * f[None], rows, factors)


def project(rows: Rows, v: Vector) -> Array:
    """Vv: the inner product of each row with v."""
    return _total(jax.tree.map(lambda r, x: tree.contract(r, x, x.ndim), rows, v))


def project_on_columns(columns: Any, v: Vector) -> Array:
    """The same for vectors along each leaf's last axis."""
    return _total(jax.tree.map(lambda c, x: tree.contract(x, c, x.ndim, is_last=False), columns, v))


def combine(weights: Array, rows: Rows) -> Any:
    """Vᵀc: the weighted sum of the rows. A matrix of weights gives a row for each of its own."""
    return jax.tree.map(lambda r: jnp.tensordot(weights, r, 1, precision=_HIGHEST), rows)


def gram(left: Rows, right: Rows) -> Array:
    return _total(jax.tree.map(lambda a, b: tree.contract(a, b, a.ndim - 1), left, right))


def gram_of_columns(columns: Any, weights: Vector | None) -> Array:
    """The same for vectors along each leaf's last axis, with a weight on each of their entries."""

    def at_once(c: Array, w: Array | None) -> Array:
        own = jnp.moveaxis(c, -1, 0)
        return gram(own if w is None else own * w[None], own)

    def in_blocks(c: Array, w: Array | None) -> Array:
        """XLA would transpose a copy of the whole, which doesn't stay in the cache."""
        blocks = len(c) // _BLOCK

        def add_block(turn: Array, total: Array) -> Array:
            block = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, turn * _BLOCK, _BLOCK), (c, w)
            )
            return total + at_once(*block)

        rest = jax.tree.map(lambda x: x[blocks * _BLOCK :], (c, w))
        return loops.fori_loop(0, blocks, add_block, at_once(*rest))

    def of_leaf(c: Array, w: Array | None = None) -> Array:
        if c.ndim != 2 or len(c) < 4 * _BLOCK or may_be_spread():
            return at_once(c, w)
        return by_platform(c, w, cpu=in_blocks, accelerator=at_once)

    return _total(jax.tree.map(of_leaf, columns, *([] if weights is None else [weights])))


def _total(terms: Any) -> Array:
    return functools.reduce(operator.add, jax.tree.leaves(terms))


def orthonormalize(rows: Rows, weights: Array) -> tuple[Rows, Array]:
    """The same matrix VᵀEV in orthonormal or zero rows, by Gram and Schmidt's method run twice.

    Unlike a Gram matrix, it keeps rows apart until they are dependent to working precision.
    """
    index = jnp.arange(len(weights))

    def add_row(number: Array, carry: tuple[Rows, Array]) -> tuple[Rows, Array]:
        basis, lower = carry
        rest, length = tree.normalize(get_row(basis, number))
        coordinates, remaining = jnp.zeros_like(lower[0]), length
        for _ in range(2):
            overlaps = jnp.where(index < number, project(basis, rest), 0)
            coordinates += remaining * overlaps
            rest, kept = tree.normalize(tree.subtract(rest, combine(overlaps, basis)))
            remaining *= kept
        # A row that the second pass shortens much was only the rounding error of the first.
        is_new = kept > 0.5  # pyright: ignore[reportPossiblyUnboundVariable]
        coordinates = jnp.where((index == number) & is_new, remaining, coordinates)
        return set_row(basis, number, tree.scale(is_new, rest)), lower.at[number].set(coordinates)

    basis, lower = loops.fori_loop(0, len(weights), add_row, (rows, jnp.zeros_like(weights)))
    return basis, dense.symmetric_part(dense.matmul(lower.T, dense.matmul(weights, lower)))


class Spectrum(NamedTuple):
    """VᵀEV = Σ values[i] qᵢqᵢᵀ, with orthonormal qᵢ = Vᵀ coefficients[:, i]. Some qᵢ may be 0."""

    values: Array
    coefficients: Array


def spectrum_from_gram(gram: Array, weights: Array) -> Spectrum:
    """The eigenpairs of VᵀEV from G = VVᵀ. Rows that are dependent to √eps count as dependent."""
    lengths = tree.nonzero(jnp.sqrt(jnp.diagonal(gram)))
    directions, squares = lapack.eigh(dense.scale_both_sides(gram, 1 / lengths))
    independent = squares > 4 * tree.eps(gram) * (len(gram) + squares[-1])
    singular = jnp.sqrt(jnp.where(independent, squares, 1))[None, :]
    directions = jnp.where(independent[None, :], directions, 0)
    root = lengths[:, None] * directions * singular
    rotation, values = lapack.eigh(dense.matmul(root.T, dense.matmul(weights, root)))
    return Spectrum(values, dense.matmul(directions / lengths[:, None] / singular, rotation))

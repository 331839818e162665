"""JAX's sparse products, restated as gathers and scatters that depend on the same entries."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array


def _product(
    data: Array, at: tuple[Array, Array], other: Array, shape: Any, axes: tuple[int, int]
) -> Array:
    """A matrix with these entries, contracted along one of its axes with one of `other`."""
    kept, other = 1 - axes[0], jnp.moveaxis(other, axes[1], 0)
    terms = jnp.expand_dims(data, range(1, other.ndim)) * other[at[axes[0]]]
    return jnp.zeros((shape[kept], *other.shape[1:]), terms.dtype).at[at[kept]].add(terms)


def _axes(dimension_numbers: Any) -> tuple[int, int]:
    ((own,), (other,)), _ = dimension_numbers
    return own, other


def _coordinates(indices: Array) -> tuple[Array, Array]:
    _, _ = indices.shape  # A batch of matrices is left to the rule for unknown primitives.
    rows, columns = indices.T
    return rows, columns


def _rows(starts: Array, columns: Array) -> tuple[Array, Array]:
    return jnp.searchsorted(starts, jnp.arange(len(columns)), side="right") - 1, columns


def _bcoo(data: Array, indices: Array, other: Array, **params: Any) -> Array:
    axes = _axes(params["dimension_numbers"])
    return _product(data, _coordinates(indices), other, params["lhs_spinfo"].shape, axes)


def _bcsr(data: Array, columns: Array, starts: Array, other: Array, **params: Any) -> Array:
    axes = _axes(params["dimension_numbers"])
    return _product(data, _rows(starts, columns), other, params["lhs_spinfo"].shape, axes)


def _coo(data: Array, rows: Array, columns: Array, other: Array, **params: Any) -> Array:
    axes = (int(not params["transpose"]), 0)
    return _product(data, (rows, columns), other, params["spinfo"].shape, axes)


def _csr(data: Array, columns: Array, starts: Array, other: Array, **params: Any) -> Array:
    axes = (int(not params["transpose"]), 0)
    return _product(data, _rows(starts, columns), other, params["shape"], axes)


def _sampled(left: Array, right: Array, indices: Array, *, dimension_numbers: Any) -> Array:
    """Some entries of a dense product, as a derivative in a sparse matrix's values needs."""
    rows, columns = _coordinates(indices)
    own, other = (tuple(axes) for axes in dimension_numbers[0])
    return jnp.sum(left, own)[rows] * jnp.sum(right, other)[columns]


RESTATED: dict[str, Callable[..., Any]] = {
    "bcoo_dot_general": _bcoo,
    "bcoo_dot_general_sampled": _sampled,
    "bcsr_dot_general": _bcsr,
    **dict.fromkeys(("coo_matvec", "coo_matmat"), _coo),
    **dict.fromkeys(("csr_matvec", "csr_matmat"), _csr),
}

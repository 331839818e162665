"""Searches for a direction of negative curvature that rounding can't explain."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import dense, lapack, tree
from ..control import count, when
from ..tree import Vector
from .conjugate_gradients import conjugate_gradients


class Curvature(NamedTuple):
    """A unit vector d and dᵀHd. The value is negative only if d was found."""

    direction: Vector
    value: Array
    products: Array


def no_curvature(like: Vector) -> Curvature:
    return Curvature(tree.zeros_like(like), jnp.zeros((), tree.dtype(like)), count())


def search_matrix(matrix: Array, like: Vector, wanted: Array) -> Curvature:
    """The leftmost eigenvector of the equilibrated matrix, so that units don't hide it."""
    balanced, factors = dense.equilibrate(matrix)
    noise = 4 * len(matrix) * tree.eps(matrix)
    # The factorisation is cheap, and spares nearly every lane of a batch the eigenvectors.
    indefinite = jnp.isnan(dense.cholesky(dense.add_diagonal(balanced, noise))[-1, -1])

    def leftmost(nothing: Curvature) -> Curvature:
        vectors, values = lapack.eigh(balanced, symmetrize_input=False)
        direction, length = tree.normalize(factors * vectors[:, 0])
        value = jnp.where(values[0] < -0.5 * noise, values[0] / length / length, 0)
        return Curvature(tree.unflatten(direction, like), value, nothing.products)

    return when(wanted & indefinite, leftmost, no_curvature(like))


def search_products(
    product: Callable[[Vector], Vector], like: Vector, wanted: Array, max_steps: Array | int
) -> Curvature:
    """Conjugate gradients from a pseudo-random vector b.

    While the curvature stays positive, the residual can't fall below b's component along any
    eigenvector with a negative eigenvalue. So a small residual rules such eigenvectors out, unless
    b is nearly orthogonal to them.
    """

    def search(_: Curvature) -> Curvature:
        cg = conjugate_gradients(
            product,
            tree.scrambled_like(like),
            atol=1e-3,
            max_steps=max_steps,
            relative_shift=30 * tree.eps(like),
        )
        length = jnp.sqrt(tree.dot(cg.direction, cg.direction))
        value = jnp.where(cg.curvature <= 0, cg.curvature / length**2 - cg.shift, 0)
        return Curvature(tree.divide(cg.direction, length), value, cg.iterations)

    return when(wanted, search, no_curvature(like))

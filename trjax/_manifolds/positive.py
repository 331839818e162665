"""Positive definite matrices, and weights that sum to 1."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import dense, lapack, tree
from .._linalg.precision import ROUGH
from .base import AbstractManifold, Shape, last_axes, last_axis
from .orthonormal import strictly_lower

_LARGE = 1 / np.e
"""A weight of this part of the largest may be the pivot, so that equal ones don't take turns."""


class PositiveDefinite(AbstractManifold):
    """Symmetric matrices with positive eigenvalues, along the last two axes.

    Steps are measured in the affine-invariant metric, so the matrix's units don't matter. The set
    is open: if the best matrix is singular, there is no minimiser.
    """

    is_open: ClassVar[bool] = True

    def point_shape(self, shape: Shape) -> Shape:
        wanted = "last axes (n, n)"
        rows, columns = last_axes(shape, 2, wanted)
        if rows != columns:
            raise ValueError(wanted)
        return rows, columns

    def dimension(self, shape: Shape) -> int:
        return shape[0] * (shape[0] + 1) // 2

    def retract(self, point: Array, v: Array) -> Array:
        """Cholesky's factor is multiplied by a triangle with a positive diagonal."""
        size = len(point)
        change = dense.add_diagonal(strictly_lower(v[size:], size) / 2**0.5, jnp.exp(v[:size] / 2))
        root = dense.matmul(dense.cholesky(point), change)
        return dense.symmetric_part(dense.matmul(root, root.T))

    def distance(self, point: Array) -> Array:
        roots = jnp.diagonal(dense.cholesky(self.project(point)))
        skew = dense.scale_both_sides(point - point.T, 1 / jnp.sqrt(jnp.diagonal(point)))
        return jnp.where(jnp.all(roots > 0), jnp.max(jnp.abs(skew)), jnp.inf)

    def project(self, point: Array) -> Array:
        return dense.symmetric_part(point)

    def onward(self, point: Array, start: Array) -> Array:
        """They double the matrix where it has grown most, and halve it where it has shrunk most."""
        root = dense.cholesky(point)
        whitened = dense.solve_lower(root, dense.solve_lower(root, start).T)
        vectors, ratios = lapack.eigh(dense.symmetric_part(whitened))
        least, ways = tree.eps(point) ** ROUGH, dense.matmul(root, vectors).T
        grown = jnp.where(ratios[0] < least, jnp.outer(ways[0], ways[0]), 0)
        # One that is singular to rounding gives NaN, which is no rise.
        shrunk = jnp.where(ratios[-1] <= 1 / least, 0, jnp.outer(ways[-1], ways[-1]))
        return jnp.stack([grown, -0.5 * shrunk])


class Simplex(AbstractManifold):
    """Weights that are at least 0 and sum to 1, along the last axis. Some may end at exactly 0."""

    least: ClassVar[float] = 0.0

    def point_shape(self, shape: Shape) -> Shape:
        return last_axis(shape)

    def dimension(self, shape: Shape) -> int:
        return shape[0] - 1

    def origin(self, point: Array) -> Array:
        """The coordinates are the weights but for a large one, whose place the last takes."""
        return jnp.where(_is_pivot(point), point[-1], point)[:-1]

    def point_at(self, centre: Array, origin: Array, coordinates: Array) -> Array:
        is_pivot = _is_pivot(centre)
        last = jnp.sum(jnp.where(is_pivot[:-1], coordinates, 0))
        weights = jnp.where(is_pivot, centre, jnp.append(coordinates, last))
        return weights / jnp.sum(weights)

    def retract(self, point: Array, v: Array) -> Array:
        origin = self.origin(point)
        return self.point_at(point, origin, origin + v)

    def distance(self, point: Array) -> Array:
        return jnp.abs(jnp.sum(point) - 1) + jnp.sum(jnp.maximum(-point, 0))

    def project(self, point: Array) -> Array:
        weights = jnp.maximum(point, 0)
        return weights / jnp.sum(weights)


def _is_pivot(weights: Array) -> Array:
    return jnp.arange(len(weights)) == jnp.argmax(weights >= _LARGE * jnp.max(weights))

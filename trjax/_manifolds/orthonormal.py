"""Unit vectors, and matrices with orthonormal columns.

Householder's reflections give a basis of the tangent space, in O(np²) (Huang, Absil and Gallivan,
2017). It changes smoothly with the point almost everywhere, so a secant pair keeps its coordinates
from one point to the next.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import dense, loops
from .base import AbstractManifold, Shape, last_axes, last_axis

_SWITCH = -2 / np.pi
"""Below this entry a reflection changes sign. The usual 0 is just where many solutions lie."""
_LONGEST = 10
_POLAR_STEPS = 5
"""Each squares the error of a matrix that is nearly orthonormal."""


class Sphere(AbstractManifold):
    """Vectors of length 1, along the last axis."""

    def point_shape(self, shape: Shape) -> Shape:
        return last_axis(shape)

    def dimension(self, shape: Shape) -> int:
        return shape[0] - 1

    def retract(self, point: Array, v: Array) -> Array:
        normal, step = _mirror(point, np.arange(len(point)) == 0), jnp.pad(v, (1, 0))
        return self.project(point + step - 2 * jnp.sum(normal * step) * normal)

    def distance(self, point: Array) -> Array:
        return jnp.abs(jnp.linalg.norm(point) - 1)

    def project(self, point: Array) -> Array:
        return point / jnp.sqrt(jnp.sum(point**2))

    def origin(self, point: Array) -> Array:
        return super().origin(point) / len(point) ** 0.5

    def is_angle(self, shape: Shape) -> np.ndarray:
        return np.ones(self.dimension(shape), bool)


class Stiefel(AbstractManifold):
    """Matrices of shape (n, p) whose columns are orthonormal.

    A square one keeps the sign of its determinant.
    """

    def point_shape(self, shape: Shape) -> Shape:
        wanted = "last axes (n, p) with n ≥ p and n ≥ 2"
        rows, columns = last_axes(shape, 2, wanted)
        if rows < max(columns, 2):
            raise ValueError(wanted)
        return rows, columns

    def dimension(self, shape: Shape) -> int:
        rows, columns = shape
        return rows * columns - columns * (columns + 1) // 2

    def retract(self, point: Array, v: Array) -> Array:
        """The orthonormal factor of X + X⊥K, times that of I + Ω for a skew Ω.

        With the two apart, a function of the span alone doesn't depend on Ω at all.
        """
        skew, outside, _ = _parts(point, v, _limited)
        turn = _orthonormal(dense.add_diagonal(skew, 1.0))
        return dense.matmul(_orthonormal(point + outside), turn)

    def point_near(self, centre: Array, origin: Array, coordinates: Array) -> Array:
        skew, outside, squares = _parts(centre, coordinates - origin, lambda v: v)
        turn = dense.add_diagonal(skew + 0.5 * (dense.matmul(skew, skew) - squares), 1.0)
        return dense.matmul(centre + outside, turn)

    def distance(self, point: Array) -> Array:
        return jnp.linalg.norm(dense.add_diagonal(dense.matmul(point.T, point), -1.0)) / 2

    def project(self, point: Array) -> Array:
        return loops.fori_loop(0, _POLAR_STEPS, lambda _, matrix: polished(matrix), point)

    def origin(self, point: Array) -> Array:
        return super().origin(point) / len(point) ** 0.5

    def is_angle(self, shape: Shape) -> np.ndarray:
        return np.ones(self.dimension(shape), bool)


def polished(matrix: Array) -> Array:
    """A step of Newton and Schulz's iteration for the nearest orthonormal matrix."""
    return 1.5 * matrix - 0.5 * dense.matmul(matrix, dense.matmul(matrix.T, matrix))


def strictly_lower(entries: Array, size: int) -> Array:
    """The matrix that has these below its diagonal, row by row."""
    places = np.zeros((size, size), np.int32)
    places[np.tril_indices(size, -1)] = np.arange(len(entries)) + 1
    return dense.take(jnp.pad(entries, (1, 0)), jnp.asarray(places))


def _parts(point: Array, v: Array, limit: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
    """Ω, X⊥K and KᵀK."""
    rows, columns = point.shape
    turns, leaves = map(limit, jnp.split(v, [columns * (columns - 1) // 2]))
    lower, leaves = strictly_lower(turns, columns) / 2**0.5, leaves.reshape(rows - columns, columns)
    outside = _outside(point, leaves) if rows > columns else jnp.zeros_like(point)
    return lower - lower.T, outside, dense.matmul(leaves.T, leaves)


def _limited(v: Array) -> Array:
    """A longer step would lead no further, and would cost its orthonormal factor digits."""
    return v / jnp.sqrt(1 + jnp.sum(v**2) / _LONGEST**2)


def _orthonormal(matrix: Array) -> Array:
    root = dense.cholesky(dense.symmetric_part(dense.matmul(matrix.T, matrix)))
    return dense.solve_lower(root, matrix.T).T


def _mirror(column: Array, is_pole: Array | np.ndarray) -> Array:
    """The unit normal of a reflection that takes a unit vector onto the pole's axis."""
    sign = jnp.where(jnp.sum(column * is_pole) < _SWITCH, -1, 1).astype(column.dtype)
    normal = column + sign * is_pole
    return normal / jnp.linalg.norm(normal)


def _outside(point: Array, coefficients: Array) -> Array:
    """X⊥K, where [±X, X⊥] is the product I − VTVᵀ of the reflections that reduce X."""
    rows, columns = point.shape

    def reduce(matrix: Array, k: Array) -> tuple[Array, Array]:
        index = jnp.arange(rows)
        normal = _mirror(jnp.where(index >= k, matrix[:, k], 0), index == k)
        return matrix - 2 * jnp.outer(normal, dense.matmul(normal, matrix)), normal

    normals = loops.scan(reduce, point, jnp.arange(columns))[1]
    inverse = dense.add_diagonal(jnp.tril(dense.matmul(normals, normals.T), -1), 0.5)
    mixed = dense.solve_lower(inverse, normals).T
    padded = jnp.pad(coefficients, ((columns, 0), (0, 0)))
    return padded - dense.matmul(mixed, dense.matmul(normals, padded))

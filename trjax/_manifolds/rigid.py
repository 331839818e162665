"""Rotations and rigid motions. A step acts from the right, in the body's own frame: g·exp(v)."""

import math
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import dense, lapack
from .base import AbstractManifold, Shape
from .orthonormal import Sphere, Stiefel, polished

_SERIES_TERMS, _SERIES_LIMIT = 8, 0.25
"""So many terms of a series in θ² are exact in float64 up to this θ²."""


class Rotation(AbstractManifold):
    """Rotations, as unit quaternions of shape (4,) or as matrices of shape (n, n).

    In space, the tangent coordinates are a rotation vector in the body's frame.

    Attributes:
        form: Needed only where a leaf's last axes are (4, 4), which could be either.
        scalar_first: Whether a quaternion is (w, x, y, z). By default it is (x, y, z, w), as in
            SciPy. It matters only to the meaning of the tangent coordinates.
    """

    form: Literal["quaternion", "matrix"] | None = eqx.field(static=True, default=None)
    scalar_first: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        _check_form(self, "quaternion")

    def point_shape(self, shape: Shape) -> Shape:
        is_square = len(shape) >= 2 and shape[-2] == shape[-1] >= 2
        return _reading(self, shape, "quaternion", shape[-1:] == (4,), is_square, "(4,) or (n, n)")

    def dimension(self, shape: Shape) -> int:
        return 3 if len(shape) == 1 else Stiefel().dimension(shape)

    def retract(self, point: Array, v: Array, is_near: bool = False) -> Array:
        if point.ndim == 1:
            turned = _turned(jnp.roll(point, -self.scalar_first), v, is_near)
            return jnp.roll(turned if is_near else self.project(turned), int(self.scalar_first))
        if len(point) > 3:
            move = Stiefel().point_near if is_near else Stiefel().point_at
            return move(point, jnp.zeros_like(v), 2**0.5 * v)
        turn = _series(v, 0, np.eye(len(point), dtype=v.dtype), is_near)
        # Polishing keeps rounding errors from adding up over the steps.
        return dense.matmul(point if is_near else polished(point), turn)

    def point_near(self, centre: Array, origin: Array, coordinates: Array) -> Array:
        return self.retract(centre, coordinates - origin, is_near=True)

    def distance(self, point: Array) -> Array:
        if point.ndim == 1:
            return Sphere().distance(point)
        return jnp.where(lapack.det(point) < 0, jnp.inf, Stiefel().distance(point))

    def project(self, point: Array) -> Array:
        return (Sphere() if point.ndim == 1 else Stiefel()).project(point)

    def is_angle(self, shape: Shape) -> np.ndarray:
        return np.ones(self.dimension(shape), bool)


class Pose(AbstractManifold):
    """Rigid motions of the plane or of space.

    A vector is (x, y, angle), or a position and a quaternion (x, y, z, qx, qy, qz, qw). A matrix is
    [[R, t], [0, 1]], of shape (3, 3) or (4, 4). The tangent coordinates are a translation and then
    a rotation, in the body's frame. An angle is never wrapped.

    Attributes:
        form: Needed only where a leaf's last axes are (3, 3), which could be either.
        scalar_first: Whether the quaternion is (qw, qx, qy, qz).
    """

    form: Literal["vector", "matrix"] | None = eqx.field(static=True, default=None)
    scalar_first: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        _check_form(self, "vector")

    def point_shape(self, shape: Shape) -> Shape:
        is_vector, is_matrix = shape[-1:] in ((3,), (7,)), shape[-2:] in ((3, 3), (4, 4))
        return _reading(self, shape, "vector", is_vector, is_matrix, "(3,), (7,), (3, 3) or (4, 4)")

    def dimension(self, shape: Shape) -> int:
        return 3 if shape[0] == 3 else 6

    def retract(self, point: Array, v: Array, is_near: bool = False) -> Array:
        (place, turn), (shift, spin) = self._parts(point), jnp.split(v, [_space(point.shape)])
        shift = _series(spin, 1, shift, is_near)
        if point.shape == (3,):
            shift = jnp.cos(turn[0]) * shift + jnp.sin(turn[0]) * _across(shift)
            return self._joined(place + shift, turn + spin)
        if point.ndim == 2:
            place += dense.matvec(turn, shift)
        else:
            place += _rotated(jnp.roll(turn, -self.scalar_first), shift)
        return self._joined(place, self._rotation(point).retract(turn, spin, is_near))

    def point_near(self, centre: Array, origin: Array, coordinates: Array) -> Array:
        return self.retract(centre, coordinates - origin, is_near=True)

    def distance(self, point: Array) -> Array:
        if point.shape == (3,):
            return jnp.zeros((), point.dtype)
        distance = self._rotation(point).distance(self._parts(point)[1])
        if point.ndim == 1:
            return distance
        return distance + jnp.linalg.norm(point[-1] - np.eye(len(point), dtype=point.dtype)[-1])

    def project(self, point: Array) -> Array:
        if point.shape == (3,):
            return point
        place, turn = self._parts(point)
        return self._joined(place, self._rotation(point).project(turn))

    def origin(self, point: Array) -> Array:
        size = jnp.max(jnp.abs(self._parts(point)[0]))
        return jnp.where(self.is_angle(point.shape), 1, size)

    def is_angle(self, shape: Shape) -> np.ndarray:
        return np.arange(self.dimension(shape)) >= _space(shape)

    def _rotation(self, point: Array) -> Rotation:
        return Rotation(scalar_first=self.scalar_first and point.ndim == 1)

    def _parts(self, point: Array) -> tuple[Array, Array]:
        size = _space(point.shape)
        return (
            (point[:size], point[size:]) if point.ndim == 1 else (point[:-1, -1], point[:-1, :-1])
        )

    def _joined(self, place: Array, turn: Array) -> Array:
        if turn.ndim == 1:
            return jnp.concatenate([place, turn])
        last = np.eye(len(place) + 1, dtype=place.dtype)[-1:]
        return jnp.concatenate([jnp.concatenate([turn, place[:, None]], axis=1), last])


def _space(shape: Shape) -> int:
    return 2 if shape[0] == 3 else 3


def _check_form(manifold: Rotation | Pose, flat: str) -> None:
    if manifold.form not in (None, flat, "matrix"):
        raise ValueError(f'`form` must be "{flat}", "matrix" or None, not {manifold.form!r}.')


def _reading(
    manifold: Rotation | Pose, shape: Shape, flat: str, is_flat: bool, is_matrix: bool, shapes: str
) -> Shape:
    is_flat, is_matrix = is_flat and manifold.form != "matrix", is_matrix and manifold.form != flat
    if is_flat and is_matrix:
        raise ValueError(f'`form="{flat}"` or `form="matrix"`, as either would fit')
    if not (is_flat or is_matrix):
        raise ValueError(f"last axes of {shapes}, as any `form` says")
    return shape[-1:] if is_flat else shape[-2:]


def _remainder(square: Array, order: int, is_near: bool) -> Array | float:
    """Σ (−θ²)ᵏ / (2k + order)!, which is cos θ, sin θ / θ, (1 − cos θ) / θ², and so on.

    The closed forms cancel near θ = 0, where a chart takes all its derivatives.
    """
    if is_near:  # The others are multiplied by the angle, so their θ² is of third order.
        return 1 / math.factorial(order) if order else 1 - square / 2
    is_small = square < _SERIES_LIMIT
    small, large = jnp.where(is_small, square, 0), jnp.where(is_small, 1, square)
    series = jnp.zeros_like(square)
    for k in reversed(range(_SERIES_TERMS)):
        series = 1 / math.factorial(2 * k + order) - small * series
    angle = jnp.sqrt(large)
    closed = jnp.sin(angle) / angle if order % 2 else jnp.cos(angle)
    return jnp.where(is_small, series, (1 - closed) / large if order >= 2 else closed)


def _series(spin: Array, order: int, columns: Array | np.ndarray, is_near: bool) -> Array:
    """Σ Ωᵏ / (k + order)! times the columns: the rotation at order 0, and its mean at order 1."""
    square, columns = jnp.sum(spin**2), jnp.asarray(columns)
    first = _remainder(square, order + 1, is_near)
    if len(spin) == 1:
        return _remainder(square, order, is_near) * columns + first * spin[0] * _across(columns)
    once = _cross(spin, columns)
    if is_near and order:  # The columns are then a part of the step too.
        return columns + first * once
    return columns + first * once + _remainder(square, order + 2, is_near) * _cross(spin, once)


def _across(columns: Array) -> Array:
    return jnp.stack([-columns[1], columns[0]])


def _cross(a: Array, b: Array) -> Array:
    return jnp.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def _rotated(quaternion: Array, v: Array) -> Array:
    twist = 2 * _cross(quaternion[:3], v)
    return v + quaternion[3] * twist + _cross(quaternion[:3], twist)


def _turned(quaternion: Array, spin: Array, is_near: bool) -> Array:
    square = jnp.sum(spin**2) / 4
    a, w = quaternion[:3], quaternion[3]
    b, z = _remainder(square, 1, is_near) / 2 * spin, _remainder(square, 0, is_near)
    return jnp.append(w * b + z * a + _cross(a, b), w * z - jnp.sum(a * b))

"""What a solver needs to know of a manifold, and the user's own."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Shape = tuple[int, ...]

_MEASURED_SIZE = 64
"""Up to this tangent size, a retraction's Jacobian is cheap."""


class AbstractManifold(eqx.Module):
    """Its methods take one point. Those on shapes raise a `ValueError` that says what they need.

    A chart gives coordinates to the points near its centre. The solvers take a variable's rounding
    error from its size, so the centre's own coordinates are not 0, but such sizes.
    """

    least: ClassVar[float] = -np.inf
    """A bound on the coordinates, where the set has an edge."""
    is_open: ClassVar[bool] = False
    """Whether it has an edge that it leaves out, and so has `onward`."""

    @abc.abstractmethod
    def point_shape(self, shape: Shape) -> Shape:
        """The last axes of a leaf, which hold one point."""

    @abc.abstractmethod
    def dimension(self, shape: Shape) -> int:
        """For a point of this shape."""

    @abc.abstractmethod
    def retract(self, point: Array, v: Array) -> Array: ...

    @abc.abstractmethod
    def distance(self, point: Array) -> Array:
        """From the set, on a scale where 1 is very far."""

    @abc.abstractmethod
    def project(self, point: Array) -> Array:
        """For a point that is near."""

    def origin(self, point: Array) -> Array:
        """The point's coordinates in its own chart."""
        return jnp.ones(self.dimension(point.shape), point.dtype)

    def point_at(self, centre: Array, origin: Array, coordinates: Array) -> Array:
        return self.retract(centre, coordinates - origin)

    def point_near(self, centre: Array, origin: Array, coordinates: Array) -> Array:
        """Or any cheaper function that stays on the manifold to second order at the origin."""
        return self.point_at(centre, origin, coordinates)

    def onward(self, point: Array, start: Array) -> Array:
        """Two changes of the point that go on towards an edge. Each is 0 unless it has come far."""
        raise NotImplementedError

    def is_angle(self, shape: Shape) -> np.ndarray:
        """Which coordinates lead round a closed set. A chart is good only while they are small."""
        return np.zeros(self.dimension(shape), bool)


def last_axes(shape: Shape, number: int, wanted: str) -> Shape:
    if len(shape) < number:
        raise ValueError(wanted)
    return shape[len(shape) - number :]


def last_axis(shape: Shape) -> Shape:
    if not shape or shape[-1] < 2:
        raise ValueError("a last axis of at least 2")
    return shape[-1:]


class Retraction(AbstractManifold):
    """Your own manifold, from the way in which a point moves on it.

    Args:
        retract: `retract(point, v)` is the point that a step `v` leads to, and is `point` at v = 0.
            It is written in JAX for one point, and must have derivatives there. A `v` of about 1
            should be a large step, and its directions should change smoothly with the point.
        tangent_size: The length of `v`, which is the manifold's dimension.
        ndim: How many of a leaf's last axes hold one point.
        project: `project(point)` is the nearest point of the manifold. With it, the start is
            checked and projected.
    """

    function: Callable[[Array, Array], Array]
    tangent_size: int = eqx.field(static=True)
    ndim: int = eqx.field(static=True)
    projection: Callable[[Array], Array] | None

    def __init__(
        self,
        retract: Callable[[Array, Array], Any],
        tangent_size: int,
        *,
        ndim: int = 1,
        project: Callable[[Array], Any] | None = None,
    ) -> None:
        if not callable(retract) or not (project is None or callable(project)):
            raise TypeError("`retract` and any `project` must be functions.")
        for name, value, least in (("tangent_size", tangent_size, 1), ("ndim", ndim, 0)):
            if not isinstance(value, int | np.integer) or value < least:
                raise ValueError(f"`{name}` must be a Python int ≥ {least}, not {value!r}.")
        self.function, self.projection = retract, project
        self.tangent_size, self.ndim = int(tangent_size), int(ndim)

    def point_shape(self, shape: Shape) -> Shape:
        point = last_axes(shape, self.ndim, f"at least {self.ndim} axes")
        if np.prod(point) < self.tangent_size:
            raise ValueError(f"at least `tangent_size`={self.tangent_size} numbers in a point")
        return point

    def dimension(self, shape: Shape) -> int:
        return self.tangent_size

    def retract(self, point: Array, v: Array) -> Array:
        return _like(self.function(point, v), point, "retract")

    def project(self, point: Array) -> Array:
        if self.projection is None:
            return point
        return _like(self.projection(point), point, "project")

    def distance(self, point: Array) -> Array:
        """A retraction that normalises shows a point to be off, even with no projection."""
        nearest = self.retract(self.project(point), jnp.zeros(self.tangent_size, point.dtype))
        gap, size = (jnp.linalg.norm(jnp.ravel(part)) for part in (nearest - point, nearest))
        return jnp.where(gap == 0, 0, gap / size)

    def origin(self, point: Array) -> Array:
        """The step in each direction that changes the point by its own size, if that is over 1."""
        ones = super().origin(point)
        if self.tangent_size > _MEASURED_SIZE:
            return ones
        slopes = jax.jacfwd(lambda v: self.retract(point, v).ravel())(0 * ones)
        sizes = jnp.sum(jnp.abs(point.reshape(-1, 1) * slopes), 0) / jnp.sum(slopes**2, 0)
        return jnp.fmax(sizes, ones)


def _like(result: Any, point: Array, name: str) -> Array:
    if jnp.shape(result) != point.shape:
        raise ValueError(
            f"`{name}` must return one point, of shape {point.shape}, not {jnp.shape(result)}. If "
            "a point has other axes than the last, set `ndim`."
        )
    return jnp.asarray(result, point.dtype)

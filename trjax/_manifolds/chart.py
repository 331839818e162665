"""Coordinates for all the variables of a solve, around one point.

A solver sees only the coordinates, so it needs to know nothing of manifolds. The functions that it
calls each hold the chart, and `with_centre` moves that in all of them at once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import tree
from .._linalg.tree import Vector

T = TypeVar("T")

REACH = 1.0
"""How far an angle may go in one chart, where that can't follow each step."""


class Patch(eqx.Module):
    """A manifold's functions, for all the points of one leaf."""

    point_at: Callable[[Array, Array, Array], Array]
    point_near: Callable[[Array, Array, Array], Array]
    origin: Callable[[Array], Array]
    onward: Callable[[Array, Array], Array] | None
    is_angle: tuple[bool, ...] = eqx.field(static=True)


class Centre(NamedTuple):
    """Each has None for a variable that is on no manifold."""

    points: Vector
    origins: Vector
    """Their coordinates."""
    travel: Vector
    """The sum of the steps that have led here."""


class Chart(eqx.Module):
    patches: list[Patch | None]
    centre: Centre
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """Of the coordinates."""
    is_local: bool = eqx.field(static=True, default=False)
    """Whether it will be asked only for its centre, and for two orders of derivatives there."""

    @staticmethod
    def at(patches: list[Patch | None], point: Vector) -> tuple["Chart", Vector]:
        """With the point's coordinates in it."""
        points = [patch and part for patch, part in zip(patches, point, strict=True)]
        origins = [patch and patch.origin(part) for patch, part in zip(patches, point, strict=True)]
        x = [part if own is None else own for own, part in zip(origins, point, strict=True)]
        centre = Centre(points, origins, tree.zeros_like(origins))
        return Chart(patches, centre, tuple(part.shape for part in x)), x

    def shaped(self, flat: Array) -> Vector:
        return tree.unflatten(flat, [jax.ShapeDtypeStruct(s, flat.dtype) for s in self.shapes])

    def point(self, x: Vector) -> Vector:
        def part(patch: Patch | None, centre: Array, origin: Array, own: Array) -> Array:
            if patch is None:
                return own
            return (patch.point_near if self.is_local else patch.point_at)(centre, origin, own)

        return list(map(part, self.patches, self.centre.points, self.centre.origins, x))

    def centre_of(self, point: Vector) -> Vector:
        """The point, with the centre in place of each part that is on a manifold."""
        pairs = zip(self.centre.points, point, strict=True)
        return [part if centre is None else centre for centre, part in pairs]

    def moved(self, x: Vector) -> tuple["Chart", Vector]:
        """The chart around the point that has these coordinates, and its new ones."""
        chart, new = Chart.at(self.patches, self.point(x))
        travel = tree.add(self.centre.travel, self._offsets(x))
        return with_centre(chart, chart.centre._replace(travel=travel)), new

    def start(self, first: Vector) -> Vector:
        """Roughly where the solve began, given its coordinates at the time.

        That shows the way along which it may have run off, which no angle can do.
        """
        parts = zip(self.patches, *self.centre[1:], first, strict=True)
        return [
            own if patch is None else jnp.where(_angles(patch, own), origin, origin - travel)
            for patch, origin, travel, own in parts
        ]

    def has_strayed(self, x: Vector) -> Array:
        """Whether x is so far from the centre that the chart, and not the problem, may hold it."""
        is_far = [
            jnp.any(
                jnp.abs(offset)
                > 0.5 * jnp.where(_angles(patch, offset), REACH, jnp.maximum(origin, REACH))
            )
            for patch, origin, offset in zip(
                self.patches, self.centre.origins, self._offsets(x), strict=True
            )
            if patch is not None
        ]
        return jnp.any(jnp.stack(is_far))

    def angles(self, v: Vector) -> Vector:
        """With 0 in all other entries."""
        pairs = zip(self.patches, v, strict=True)
        return [
            jnp.where(patch is not None and _angles(patch, own), own, 0) for patch, own in pairs
        ]

    def largest_turn(self, v: Vector) -> Array:
        """The longest part of this step in the angles of any one point."""
        pairs = zip(self.patches, self.angles(v), strict=True)
        return tree.max_abs([jnp.linalg.norm(own, axis=-1) for patch, own in pairs if patch])

    def largest_in_angles(self, v: Vector) -> Vector:
        """For each angle, the largest finite size among those of its point. Elsewhere 0."""

        def part(patch: Patch | None, own: Array) -> Array:
            if patch is None:
                return jnp.zeros_like(own)
            sizes = jnp.where(_angles(patch, own) & jnp.isfinite(own), jnp.abs(own), 0)
            return jnp.max(sizes, axis=-1, keepdims=True) * _angles(patch, own)

        return list(map(part, self.patches, v))

    def _offsets(self, x: Vector) -> list[Any]:
        pairs = zip(self.centre.origins, x, strict=True)
        return [None if origin is None else own - origin for origin, own in pairs]


def _angles(patch: Patch, like: Array) -> np.ndarray:
    return np.broadcast_to(patch.is_angle, like.shape)


class Charted(eqx.Module):
    """A function of the variables, as one of their coordinates."""

    function: Callable[[Vector], Any]
    chart: Chart

    def __call__(self, x: Vector) -> Any:
        return self.function(self.chart.point(x))


def chart_in(holder: Any) -> Chart | None:
    nodes = jax.tree.leaves(holder, is_leaf=lambda node: isinstance(node, Chart))
    return next((node for node in nodes if isinstance(node, Chart)), None)


def with_centre(holder: T, centre: Centre | None, *, is_local: bool = False) -> T:
    """The pytree with every chart in it moved."""
    if centre is None:
        return holder

    def move(node: Any) -> Any:
        return (
            dataclasses.replace(node, centre=centre, is_local=is_local)
            if isinstance(node, Chart)
            else node
        )

    return jax.tree.map(move, holder, is_leaf=lambda node: isinstance(node, Chart))

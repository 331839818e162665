"""The rays of a profile, and their ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg import dense, loops, tree
from .._linalg.lanes import CHUNK, in_chunks
from .rays import End, Ending, Lowest, Ray
from .spread import Spread
from .spring_end import Pull, spring_end

_FARTHEST = 1.5
"""A curve reaches this multiple of the interval, if it is a parabola."""
_MOST_CORRELATED = 0.9999


class Ends(NamedTuple):
    kind: Array
    quantities: Array
    rise: Array
    """In χ²."""


class Site(NamedTuple):
    """The quantities at the solution."""

    values: Array
    spread: Spread
    slopes: Array
    """Of the objective along each, which is not 0 for one that is held."""
    noise: Array
    """The rounding error of the objective."""

    @property
    def lengths(self) -> Array:
        """The errors, or else a guess. A search mends one that is too long."""
        errors = self.spread.errors()
        lengths = jnp.where(errors == 0, 0.5 / jnp.abs(self.slopes), errors)
        return jnp.where(lengths < jnp.inf, lengths, jnp.maximum(jnp.abs(self.values), 1))

    def rays(self, chosen: np.ndarray, directions: np.ndarray, rises: Array, shape: Array) -> Ray:
        """`shape` is the inverse of a root of the correlations."""
        origins, lengths = self.values[chosen], self.lengths[chosen] * jnp.sqrt(rises)[:, None]
        digits = 2 * tree.eps(origins) * jnp.max(jnp.abs(origins) / lengths, axis=1)
        return Ray(
            jnp.asarray(chosen),
            origins,
            shape[None] / lengths[:, None, :],
            jnp.asarray(directions, origins.dtype),
            rises / 2,
            2 * self.noise / rises + digits,
        )

    def interval_rays(self, moving: np.ndarray, rise: Array, points: int) -> Ray:
        """For each quantity and side, the end and then the points of the curve."""
        shares = np.append(1, np.linspace(0, _FARTHEST, points + 1)[1:]) ** 2
        chosen, signs, shares = (
            a.ravel() for a in np.meshgrid(moving, [-1, 1], shares, indexing="ij")
        )
        one = jnp.ones((1, 1), rise.dtype)
        return self.rays(chosen[:, None], signs[:, None], rise * shares.astype(rise.dtype), one)

    def contour_rays(self, rise: Array, points: int) -> Ray:
        limit = _MOST_CORRELATED
        rho = jnp.clip(jnp.nan_to_num(self.spread.correlation()[0, 1]), -limit, limit)
        shape = jnp.stack(
            [jnp.array([1, 0], rho.dtype), jnp.stack([-rho, 1]) * lax.rsqrt(1 - rho**2)]
        )
        angles = 2 * np.pi * np.arange(points) / points
        directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        return self.rays(np.tile([0, 1], (points, 1)), directions, jnp.full(points, rise), shape)


Shortcut = Callable[[Ray, Lowest], tuple[End, Lowest]]


def find_ends(
    rays: Ray, pull: Pull, shortcut: Shortcut | None, x: Any, lowest: Lowest, is_wanted: Array
) -> tuple[Ends, Lowest]:
    """One ray after another, as each may take a different number of refits."""

    def find(lowest: Lowest, ray: Ray) -> tuple[Lowest, Ends]:
        found = (End.sought(ray), lowest) if shortcut is None else shortcut(ray, lowest)
        is_due = is_wanted & (found[0].kind == int(Ending.SOUGHT))
        end, lowest = in_chunks(is_due, lambda c: spring_end(pull, ray, x, c[1]), found, CHUNK)
        quantities = end.quantities + dense.solve_lower(ray.whitening, end.step)
        kind = jnp.where(is_wanted, end.kind, int(Ending.LOST))
        far = jnp.inf * ray.direction if len(ray.direction) == 1 else jnp.nan
        quantities = jnp.where(kind == int(Ending.OPEN), far, quantities)
        quantities = jnp.where(kind == int(Ending.LOST), jnp.nan, quantities)
        return lowest, Ends(kind, quantities, 2 * ray.threshold * end.rise)

    lowest, ends = loops.scan(find, lowest, rays)
    return ends, lowest

"""What the two searches for the end of a profile are given, and what they find."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import dense, tree
from .._linalg.control import count


class Ray(NamedTuple):
    """A way out of the estimate, in the plane of one or two of the quantities.

    Its position u and its rise are scaled so that a quadratic objective would end where both are 1.
    """

    chosen: Array
    origin: Array
    whitening: Array
    direction: Array
    threshold: Array
    """The rise of the objective at the end."""
    noise: Array
    """The rounding error of the scaled rise."""

    def position(self, quantities: Array) -> Array:
        return dense.matvec(self.whitening, quantities[self.chosen] - self.origin)


class Ending(enum.IntEnum):
    SOUGHT = 0
    CROSSING = 1
    LIMIT = 2
    """A bound or a constraint came first."""
    OPEN = 3
    LOST = 4


class End(NamedTuple):
    kind: Array
    quantities: Array
    """At the last point."""
    step: Array
    """From its position to that of the end."""
    rise: Array

    @staticmethod
    def sought(ray: Ray) -> "End":
        zero = jnp.zeros_like(ray.origin)
        return End(count(Ending.SOUGHT), ray.origin, zero, jnp.zeros_like(ray.threshold))


class Lowest(NamedTuple):
    x: Any
    rise: Array
    """Of the objective itself."""

    def lower(self, x: Any, rise: Array) -> "Lowest":
        return tree.where(rise < self.rise, Lowest(x, rise), self)

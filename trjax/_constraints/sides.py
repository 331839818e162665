"""The geometry of lower and upper bounds, on the variables or on a step."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.tree import Vector

_SHY_SHARE = 0.9
"""How far a step goes towards a bound on which the objective or its slope isn't finite."""
BOLD, WARY, SHY = range(3)
"""A variable's bound hasn't spoilt a step; has; or spoilt the last, and the next stops short."""


class Sides(eqx.Module):
    lower: Vector
    upper: Vector

    def clip(self, x: Vector) -> Vector:
        return jax.tree.map(jnp.clip, x, self.lower, self.upper)

    def is_free(self, x: Vector) -> Vector:
        return jax.tree.map(lambda x, low, high: (low < x) & (x < high), x, self.lower, self.upper)

    def drawn_back(self, caution: Vector) -> "Sides":
        """These bounds on a step, short of those that spoilt the last one."""

        def shrunk(side: Array, caution: Array) -> Array:
            return jnp.where(caution == SHY, _SHY_SHARE * side, side)

        return Sides(*(jax.tree.map(shrunk, side, caution) for side in (self.lower, self.upper)))

    def room(self, x: Vector, p: Vector) -> Array:
        rates = jax.tree.map(
            lambda p, x, low, high: jnp.where(p == 0, 0, p / (jnp.where(p < 0, low, high) - x)),
            p,
            x,
            self.lower,
            self.upper,
        )
        return 1 / tree.max_abs(rates)

    def reduce(self, x: Vector, grad: Vector) -> Vector:
        return jax.tree.map(
            lambda x, g, low, high: jnp.where(
                ((x <= low) & (g > 0)) | ((x >= high) & (g < 0)), 0, g
            ),
            x,
            grad,
            self.lower,
            self.upper,
        )

"""The bounds on u and v, where x = u − v. The first half of the arrays are those of u."""

import jax.numpy as jnp
from jax import Array

from .._linalg.tree import Vector
from .._models.objective import AbstractObjective
from .box import Box


class Orthants(Box):
    def near(
        self, objective: AbstractObjective, x: Vector, caution: Vector | None, extent: Array
    ) -> Box:
        """One of a pair stays at 0 while the other is positive, as both together are singular."""
        box, half = super().near(objective, x, caution, extent), len(x) // 2
        parts = zip(x, x[half:] + x[:half], box.upper, strict=True)
        upper = [jnp.where((own == 0) & (other > 0), 0, high) for own, other, high in parts]
        return Box(box.lower, upper)

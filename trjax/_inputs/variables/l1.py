"""The option `l1`, as the substitution x = u − v with u, v ≥ 0, under which |x| = u + v.

A variable with no weight has no kink, so it is u alone and keeps its own bounds.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._constraints.box import Box
from ..._constraints.orthants import Orthants
from ..._linalg import tree
from ..mistakes.checks import require
from ..tracing.compiled import as_data
from .layout import AbstractSubstitution, Layout
from .prefixes import completed


def as_weights(l1: Any, x0: Any) -> Any:
    if l1 is None:
        return None
    require(l1, lambda v: (v >= 0) & (v < np.inf), "l1", "at least 0 and finite")
    return as_data(completed(l1, x0, 0.0))


@dataclasses.dataclass(frozen=True)
class Split(AbstractSubstitution):
    weights: list[Array]
    given: Box | None
    """The bounds on x."""

    @staticmethod
    def of(l1: Any, layout: Layout, box: Box | None) -> tuple["Split", Array]:
        """And whether the weights are valid."""
        if layout.is_complex:
            raise TypeError("`l1` needs real variables. Pass the two parts of each as a pair.")
        weights = layout.broadcast(l1, "l1")
        is_valid = tree.all_of(lambda w: (w >= 0) & (w < jnp.inf), weights)
        return Split([jnp.where(is_valid, w, 0) for w in weights], box), is_valid

    def box(self) -> Orthants:
        far = tree.full_like(self.weights, jnp.inf)
        given = self.given or Box(tree.scale(-1, far), far)
        lower, upper = (_halves(self.coordinates(side)) for side in (given.lower, given.upper))
        return Orthants(lower[0] + upper[1], upper[0] + lower[1])

    def coordinates(self, parts: list[Array]) -> list[Array]:
        def half(x: Array, w: Array, is_upper: bool) -> Array:
            return jnp.where(((x >= 0) | (w == 0)) == is_upper, x if is_upper else -x, 0)

        pairs = list(zip(parts, self.weights, strict=True))
        return [half(*pair, is_upper) for is_upper in (True, False) for pair in pairs]

    def copies(self, parts: list[Any]) -> list[Any]:
        return parts + parts

    def labels(self, labels: list[Any]) -> list[Any]:
        return labels + labels

    def step(self, parts: list[Array]) -> list[Array]:
        return tree.subtract(*_halves(parts))

    def pull(self, parts: list[Array]) -> list[Array]:
        return parts + tree.scale(-1, parts)

    def slopes(self, parts: list[Array]) -> list[Array]:
        """The weights drop out."""
        return tree.scale(0.5, self.step(parts))

    def one_sided(self, parts: list[Array], slopes: list[Array]) -> tuple[Any, Any, Any]:
        """x, and the slopes to its right and to its left."""
        x, (of_u, of_v) = self.step(parts), _halves(slopes)
        right = jax.tree.map(lambda x, u, v: jnp.where(x >= 0, u, -v), x, of_u, of_v)
        return x, right, jax.tree.map(lambda x, u, v: jnp.where(x > 0, u, -v), x, of_u, of_v)


def _halves(parts: list[Array]) -> tuple[list[Array], list[Array]]:
    return parts[: len(parts) // 2], parts[len(parts) // 2 :]

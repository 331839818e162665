"""The inner product of a Krylov method: Euclidean, or that of a preconditioner M.

Only M⁻¹ is available, so under a preconditioner an element is the pair (v, Mv): its primal part,
which is a step, and its dual part, which is a gradient. Linear combinations act on both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import tree
from ..tree import Vector

Element = Any


class Space(NamedTuple):
    inverse: Callable[[Vector], Vector] | None = None
    """v ↦ M⁻¹v, or None for the identity."""

    def lift(self, dual: Vector) -> Element:
        return dual if self.inverse is None else (self.inverse(dual), dual)

    def primal(self, element: Element) -> Vector:
        return element if self.inverse is None else element[0]

    def dual(self, element: Element) -> Vector:
        return element if self.inverse is None else element[1]

    def squared(self, element: Element) -> Array:
        return tree.dot(self.primal(element), self.dual(element))

    def norm(self, element: Element) -> Array:
        if self.inverse is None:
            return tree.norm(element)
        units = [tree.nonzero(tree.max_abs(part)) for part in element]
        cosine = tree.dot(*map(tree.divide, element, units))
        return jnp.sqrt(units[0]) * jnp.sqrt(units[1]) * jnp.sqrt(cosine)

    def normalize(self, element: Element) -> tuple[Element, Array]:
        length = self.norm(element)
        return tree.divide(element, tree.nonzero(length)), length


EUCLIDEAN = Space()

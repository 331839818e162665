"""The point under review, and the objective as seen from there."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.tree import Vector
from ..._models.objective import AbstractObjective, Point
from ..domain import Domain


class Sight(NamedTuple):
    """What one evaluation has shown. All but `point` is in the model's units."""

    point: Point
    step: Vector
    """As it came out after rounding."""
    fall: Array
    grad: Vector


class Site(NamedTuple):
    """Values are in multiples of `unit`, so that their squared rounding errors stay in range."""

    objective: AbstractObjective
    domain: Domain
    evaluate: Callable[[Vector], Point]
    point: Point
    extent: Array
    """The size of the iterates, which an entry of x that has gone to 0 may borrow."""
    magnitude: Array
    """The size of the terms in the value, which sets its rounding error."""
    unit: tree.Scalar = 1.0
    tether: Array | None = None
    """A curvature across linear equalities, where a search would otherwise go on without end."""

    @staticmethod
    def at(
        objective: AbstractObjective, domain: Domain, point: Point, extent: Array, magnitude: Array
    ) -> "Site":
        # Several searches evaluate, and this traces the objective once for all.
        evaluate = jax.jit(lambda x: objective.first_order(x))
        return Site(objective, domain, evaluate, Point(*point[:3]), extent, magnitude)

    @property
    def eps(self) -> float:
        return self.objective.eps

    @property
    def x(self) -> Vector:
        return self.objective.in_model_units(self.point.x)

    @property
    def grad(self) -> Vector:
        return tree.divide(self.objective.rescale(self.point.grad), self.unit)

    @property
    def size(self) -> Array:
        return self.magnitude / self.unit

    def reduce(self, grad: Vector) -> Vector:
        return self.domain.reduce(self.point.x, grad)

    def room(self, step: Vector) -> Array:
        """The multiple of the step that reaches the edge of the domain."""
        return self.domain.room(self.point.x, self.objective.rescale(step))

    def look(self, step: Vector) -> Sight:
        objective = self.objective
        x = self.domain.move(objective, self.point.x, step)
        point = self.evaluate(x)
        is_finite = jnp.isfinite(point.value + tree.dot(tree.scale(0, x), point.grad))
        grad = tree.divide(objective.rescale(point.grad), self.unit)
        if self.tether is not None:
            across = objective.in_model_units(tree.subtract(x, point.x))
            grad = tree.add_scaled(grad, self.tether, across)
        return Sight(
            point=point,
            step=objective.in_model_units(tree.subtract(x, self.point.x)),
            fall=jnp.where(is_finite, (self.point.value - point.value) / self.unit, jnp.nan),
            grad=grad,
        )

"""The point under review, and the objective as seen from there."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._defaults.sizes import SWEEP_SIZE
from ..._linalg import tree
from ..._linalg.tree import Vector
from ..._models.objective import AbstractObjective, Point
from ..parts.domain import Domain


class Probe(NamedTuple):
    """What one evaluation has shown. All but `point` is in the model's units."""

    point: Point
    step: Vector
    """As it came out after rounding."""
    fall: Array
    grad: Vector


class Site(NamedTuple):
    """Values are in multiples of `unit`, so that their squared rounding errors stay in range.

    Vectors are in the model's units, and up to `SWEEP_SIZE` entries each is one flat array.
    """

    objective: AbstractObjective
    domain: Domain
    evaluate: Callable[[Vector], Point]
    point: Point
    extent: Array
    """The size of the iterates, which an entry of x that has gone to 0 may borrow."""
    magnitude: Array
    """The size of the terms in the value, which sets its rounding error."""
    unit: tree.Scalar = 1.0
    affine_penalty: Array | None = None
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
        return self.in_own_units(self.point.x)

    @property
    def grad(self) -> Vector:
        return self._in_own_slopes(self.point.grad)

    @property
    def reduced_grad(self) -> Vector:
        """The part that must vanish."""
        return self._in_own_slopes(self.domain.reduce(self.point.x, self.point.grad))

    @property
    def is_free(self) -> Vector:
        return self._joined(self.domain.is_free(self.point.x))

    @property
    def size(self) -> Array:
        return self.magnitude / self.unit

    def in_own_units(self, x: Vector) -> Vector:
        return self._joined(self.objective.in_model_units(x))

    def inward(self, step: Vector) -> Vector:
        return self._joined(self.domain.inward(self.point.x, self._split(step)))

    def room(self, step: Vector) -> Array:
        """The multiple of the step that reaches the edge of the domain."""
        return self.domain.room(self.point.x, self.objective.rescale(self._split(step)))

    def look(self, step: Vector) -> Probe:
        x = self.domain.move(self.objective, self.point.x, self._split(step))
        point = self.evaluate(x)
        taken, grad = tree.subtract(self.in_own_units(x), self.x), self._in_own_slopes(point.grad)
        is_finite = jnp.isfinite(point.value + tree.dot(tree.scale(0, taken), grad))
        if self.affine_penalty is not None:
            grad = tree.add_scaled(
                grad, self.affine_penalty, self.in_own_units(tree.subtract(x, point.x))
            )
        fall = jnp.where(is_finite, (self.point.value - point.value) / self.unit, jnp.nan)
        return Probe(point, taken, fall, grad)

    def _in_own_slopes(self, grad: Vector) -> Vector:
        return tree.divide(self._joined(self.objective.rescale(grad)), self.unit)

    def _is_joined(self) -> bool:
        """One array compiles to the fewest kernels, but can't keep the leaves' sharding."""
        return tree.size(self.point.x) <= SWEEP_SIZE or jax.device_count() == 1

    def _joined(self, v: Vector) -> Vector:
        return tree.flatten(v) if self._is_joined() else v

    def _split(self, v: Vector) -> Vector:
        return tree.unflatten(v, self.point.x) if self._is_joined() else v

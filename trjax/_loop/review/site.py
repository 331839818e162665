"""The point under review, and the objective as seen from there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._defaults.sizes import SWEEP_SIZE
from ..._linalg import loops, tree
from ..._linalg.control import count
from ..._linalg.precision import HALF, ROUGH, TIGHT
from ..._linalg.tree import Vector
from ..._manifolds.chart import chart_in
from ..._models.objective import AbstractObjective, Point
from ..._operators.factored import Factored
from ..parts.domain import Domain

SAMPLES = 4
"""The evaluations that measure noise."""
FLAT = 8
"""A direction whose softness is within this many rounding units has no curvature to tell."""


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
    local: Any = None
    """What the evaluation at the point has kept for a model."""

    @staticmethod
    def at(
        objective: AbstractObjective, domain: Domain, point: Point, extent: Array, magnitude: Array
    ) -> "Site":
        # Several searches evaluate, and this traces the objective once for all.
        evaluate = jax.jit(lambda x: objective.first_order(x))
        return Site(
            objective, domain, evaluate, Point(*point[:3]), extent, magnitude, local=point[3]
        )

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

    @property
    def has_jacobian(self) -> bool:
        return isinstance(self.local, Factored) and not self.objective.projects

    def curvature(self) -> Callable[[Vector], Vector]:
        """The product with the model's Hessian, by no matrix whose rounding would square κ."""
        objective = self.objective
        hessian = self.local
        if not self.has_jacobian:
            hessian = objective.second_derivative(self.point.x, as_matrix=False)
        hessian = hessian.finite_part()
        return lambda v: self._in_own_slopes(hessian.mv(objective.rescale(self.split(v))))

    def reduce(self, grad: Vector) -> Vector:
        """The part of a gradient that no bound takes up."""
        return self._joined(self.domain.reduce(self.point.x, self.split(grad)))

    def shared(self, sizes: Vector) -> Vector:
        """The angles of a manifold's point all get the largest, as one may have no effect."""
        if (chart := chart_in(self.objective)) is None:
            return sizes
        largest = chart.largest_in_angles(chart.shaped(tree.flatten(sizes)))
        return jax.tree.map(jnp.maximum, sizes, tree.unflatten(tree.flatten(largest), sizes))

    def inward(self, step: Vector) -> Vector:
        return self._joined(self.domain.inward(self.point.x, self.split(step)))

    def room(self, step: Vector) -> Array:
        """The multiple of the step that reaches the edge of the domain."""
        return self.domain.room(self.point.x, self.objective.rescale(self.split(step)))

    def look(self, step: Vector) -> Probe:
        x = self.domain.move(self.objective, self.point.x, self.split(step))
        point = self.evaluate(x)
        taken, grad = tree.subtract(self.in_own_units(x), self.x), self._in_own_slopes(point.grad)
        is_finite = jnp.isfinite(point.value + tree.dot(tree.scale(0, taken), grad))
        if self.affine_penalty is not None:
            grad = tree.add_scaled(
                grad, self.affine_penalty, self.in_own_units(tree.subtract(x, point.x))
            )
        fall = jnp.where(is_finite, (self.point.value - point.value) / self.unit, jnp.nan)
        return Probe(point, taken, fall, grad)

    def way_to_zero(self, newton: Vector) -> Vector:
        """For the small entries that this step still shrinks.

        No step of Newton's ever reaches a degenerate minimiser at 0, as the value keeps its digits.
        """
        small, eps = self.eps ** (ROUGH / 2) * self.extent, self.eps

        def way(x: Array, p: Array) -> Array:
            return jnp.where((jnp.abs(x) <= small) & (jnp.abs(p) > eps**HALF * jnp.abs(x)), -x, 0)

        return jax.tree.map(way, self.x, newton)

    def value_noise(self, wanted: Array) -> Array:
        """The value's rounding error, as what the slopes don't explain of a few tiny steps."""

        def sample(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            turn, noise = carry
            shift = tree.multiply(self.x, tree.scrambled_like(self.x, turn))
            probed = self.look(tree.scale(self.eps**TIGHT, shift))
            error = probed.fall + 0.5 * tree.dot(tree.add(self.grad, probed.grad), probed.step)
            return turn + 1, jnp.fmax(noise, jnp.abs(error))

        first = count(), jnp.zeros_like(self.magnitude)
        return loops.while_loop(lambda carry: wanted & (carry[0] < SAMPLES), sample, first)[1]

    def _in_own_slopes(self, grad: Vector) -> Vector:
        return tree.divide(self._joined(self.objective.rescale(grad)), self.unit)

    def _is_joined(self) -> bool:
        """One array compiles to the fewest kernels, but can't keep the leaves' sharding."""
        return tree.size(self.point.x) <= SWEEP_SIZE or jax.device_count() == 1

    def _joined(self, v: Vector) -> Vector:
        return tree.flatten(v) if self._is_joined() else v

    def split(self, v: Vector) -> Vector:
        return tree.unflatten(v, self.point.x) if self._is_joined() else v

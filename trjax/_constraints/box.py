"""Bounds, as the domain of the loop."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.control import when
from .._linalg.precision import FINE
from .._linalg.tree import Vector
from .._loop.parts.domain import Domain
from .._loop.parts.stepper import Stepper
from .._models.base import Model
from .._models.objective import AbstractObjective, Point
from .._subproblem.base import AbstractSolver
from .box_steps import BoxStepper
from .sides import BOLD, SHY, WARY, Sides


class Box(Sides, Domain):
    is_whole: ClassVar[bool] = False

    def around(self, x: Vector, convert: Callable[[Vector], Vector]) -> Sides:
        """The bounds on a step from x, in the model's units."""
        return Sides(*(convert(tree.subtract(b, x)) for b in (self.lower, self.upper)))

    def move(self, objective: AbstractObjective, x: Vector, p: Vector) -> Vector:
        def land(
            end: Array, p: Array, low: Array, high: Array, lower: Array, upper: Array
        ) -> Array:
            # x + (bound − x) may round to either side of the bound.
            return jnp.where(p <= low, lower, jnp.where(p >= high, upper, end))

        room, end = (
            self.around(x, objective.in_model_units),
            self.clip(tree.add(x, objective.rescale(p))),
        )
        return jax.tree.map(land, end, p, room.lower, room.upper, self.lower, self.upper)

    def inward(self, x: Vector, p: Vector) -> Vector:
        return jax.tree.map(
            lambda x, p, lower, upper: jnp.where(
                x <= lower, abs(p), jnp.where(x >= upper, -abs(p), p)
            ),
            x,
            p,
            self.lower,
            self.upper,
        )

    def last_gain(self, x: Vector, grad: Vector) -> Array:
        def gain(x: Array, grad: Array, lower: Array, upper: Array) -> Array:
            room = jnp.where(grad > 0, x - lower, upper - x)
            return jnp.where(room <= near, jnp.abs(grad * room), 0)

        near = tree.eps(x) ** FINE * jnp.maximum(tree.max_abs(x), 1)
        return tree.total(jax.tree.map(gain, x, grad, self.lower, self.upper))

    def first_caution(self, x: Vector) -> Vector:
        return jax.tree.map(lambda zero: zero.astype(jnp.int8), tree.full_like(x, BOLD))

    def next_caution(
        self, caution: Vector, x: Vector, trial: Point, accepted: Array, is_spoilt: Array
    ) -> tuple[Vector, Array]:
        def blame(caution: Vector) -> tuple[Vector, Array]:
            # If only the value is at fault, any variable that has landed may be the cause.
            is_sound = tree.all_of(jnp.isfinite, trial.grad)
            is_culprit = jax.tree.map(
                lambda was_free, is_free, g, c: (
                    was_free & ~is_free & (c != SHY) & (is_sound | ~jnp.isfinite(g))
                ),
                self.is_free(x),
                self.is_free(trial.x),
                trial.grad,
                caution,
            )
            caution = jax.tree.map(lambda is_it, c: jnp.where(is_it, SHY, c), is_culprit, caution)
            return caution, ~tree.all_of(jnp.logical_not, is_culprit)

        caution = jax.tree.map(lambda c: jnp.where(accepted, jnp.minimum(c, WARY), c), caution)
        return when(is_spoilt, lambda carry: blame(carry[0]), (caution, jnp.zeros((), bool)))

    def near(
        self, objective: AbstractObjective, x: Vector, caution: Vector | None, extent: Array
    ) -> "Box":
        if caution is None:
            return self
        eps = objective.eps
        size, share = tree.max_abs(objective.in_model_units(x)), eps ** (2 * FINE)
        # The start may have been far too large, so it sets the scale only if all of x has gone.
        size = jnp.where(size <= share * extent, extent, size)
        margins = objective.rescale(tree.full_like(x, share * size))

        def drawn_in(bound: Array, x: Array, margin: Array, caution: Array) -> Array:
            is_close = jnp.abs(x - bound) <= margin + 10 * eps * jnp.abs(x)
            return jnp.where((caution != BOLD) & is_close, x, bound)

        return Box(
            *(
                jax.tree.map(drawn_in, side, x, margins, caution)
                for side in (self.lower, self.upper)
            )
        )

    def _stepper(
        self,
        convert: Callable[[Vector], Vector],
        x: Vector,
        solver: AbstractSolver,
        model: Model,
        forcing: Array,
    ) -> Stepper:
        return BoxStepper(solver, model, forcing, self.around(x, convert))

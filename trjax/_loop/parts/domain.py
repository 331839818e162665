"""Where steps may go. This is the whole space; a box overrides it."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.precision import COARSE, HALF
from ..._linalg.tree import Vector
from ..._models.base import Model
from ..._models.objective import AbstractObjective, Point
from ..._subproblem.base import AbstractSolver
from .stepper import InUnits, Stepper


class Domain(eqx.Module):
    is_whole: ClassVar[bool] = True

    def move(self, objective: AbstractObjective, x: Vector, p: Vector) -> Vector:
        """The end of a step that is given in the model's units."""
        return tree.add(x, objective.rescale(p))

    def clip(self, x: Vector) -> Vector:
        return x

    def inward(self, x: Vector, p: Vector) -> Vector:
        """The perturbation p, with signs changed where it would leave the domain at once."""
        return p

    def reduce(self, x: Vector, grad: Vector) -> Vector:
        """The part of the gradient that must vanish at a minimiser."""
        return grad

    def grad_norms(self, objective: AbstractObjective, point: Point) -> tuple[Array, Array]:
        """The max norm of that part, in the units of x and in the model's."""
        grad = self.reduce(point.x, point.grad)
        return tree.max_abs(grad), tree.max_abs(objective.rescale(grad))

    def is_free(self, x: Vector) -> Vector:
        return jax.tree.map(lambda leaf: leaf == leaf, x)

    def first_caution(self, x: Vector) -> Vector | None:
        """What a solve keeps of the edges on which the objective or its slope isn't finite."""
        return None

    def next_caution(
        self, caution: Vector, x: Vector, trial: Point, accepted: Array, is_spoilt: Array
    ) -> tuple[Vector, Array]:
        """The same after a trial step, and whether such an edge is what spoilt it."""
        return caution, jnp.zeros((), bool)

    def near(
        self, objective: AbstractObjective, x: Vector, caution: Vector | None, extent: Array
    ) -> "Domain":
        """The domain as it holds at x. An edge that is a trap is reached a little early."""
        return self

    def is_at_pole(self, point: Point, unbalanced: Vector, first_size: Array, eps: float) -> Array:
        """Whether the last digits of x, or its last gap from an edge, still matter to the value.

        The slope of log x or −1/x grows as fast as that gap closes, and that of √x doesn't.
        `unbalanced` is the part of the gradient that no constraint function takes up.
        """
        digits = eps * tree.dot(*jax.tree.map(jnp.abs, (point.grad, point.x)))
        doubt = jnp.maximum(digits, self.last_gain(point.x, unbalanced))
        return doubt > eps**COARSE * jnp.abs(point.value) + eps**HALF * first_size

    def last_gain(self, x: Vector, grad: Vector) -> Array | float:
        """What this slope promises on the way to the edges that are next to x."""
        return 0.0

    def room(self, x: Vector, p: Vector) -> Array:
        """The multiple of p that takes x to the edge."""
        return jnp.full((), jnp.inf, tree.dtype(x))

    def stepper(
        self,
        objective: AbstractObjective,
        x: Vector,
        solver: AbstractSolver,
        model: Model,
        forcing: Array,
    ) -> Stepper:
        if model.units is None:
            return self._stepper(objective.in_model_units, x, solver, model, forcing)
        units = model.units
        model = model._replace(
            hessian=model.hessian.scaled(units), grad=tree.multiply(units, model.grad)
        )

        def convert(p: Vector) -> Vector:
            return jax.tree.map(jnp.divide, objective.in_model_units(p), units)

        return InUnits(self._stepper(convert, x, solver, model, forcing), units)

    def _stepper(
        self,
        convert: Callable[[Vector], Vector],
        x: Vector,
        solver: AbstractSolver,
        model: Model,
        forcing: Array,
    ) -> Stepper:
        """`convert` takes a step from the user's units to the model's."""
        return Stepper(solver, model, forcing)

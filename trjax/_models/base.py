"""The interface behind which every method sits."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.krylov.curvature import Curvature, no_curvature
from .._linalg.precision import HALF
from .._linalg.sparse.pattern import Pattern
from .._linalg.tree import Vector
from .._operators.base import AbstractOperator
from .._subproblem.base import AbstractSolver, Candidate
from .objective import AbstractObjective, Point


class Model(NamedTuple):
    """The quadratic at a point, in the objective's scaled units."""

    hessian: AbstractOperator
    grad: Vector
    setup_products: int = 0
    """The products with the true Hessian that building the model took."""
    counts_products: bool = False
    """Whether each product with the model is one with the true Hessian."""
    units: Vector | None = None
    """Powers of two that shape this model's region: ‖p / units‖ ≤ radius."""
    memory: Any = None
    """The method's new memory, if building the model has changed it."""


class Trial(NamedTuple):
    """What a step has shown, accepted or not, in the objective's scaled units."""

    step: Candidate
    x: Vector
    new_x: Vector
    """These two alone are in the user's units."""
    grad: Vector
    new_grad: Vector
    grad_size: Array
    """The max norm of `grad`."""
    new_grad_size: Array
    slope_change: Array
    """sᵀy."""
    cubic_term: Array
    """The true reduction less the trapezoid rule's, or 0 where rounding could explain that."""
    ratio: Array
    accepted: Array
    local: Any = None
    """What the evaluation at the new point has kept for a model."""


class AbstractMethod(eqx.Module):
    """A source of quadratic models, with the solver that minimises them."""

    is_second_order: ClassVar[bool] = False
    """Whether the model is the true Hessian, which shows saddles and outlives a rejected step."""

    knows_curvature: ClassVar[bool] = False
    """Whether even the first model is curved like the objective."""

    @abc.abstractmethod
    def choose_solver(self, objective: AbstractObjective, x: Vector) -> AbstractSolver: ...

    @abc.abstractmethod
    def model(self, objective: AbstractObjective, point: Point, memory: Any) -> Model: ...

    def choose_solver_for_gtol(self, objective: AbstractObjective, x: Vector) -> AbstractSolver:
        """The solver where a small gradient is the goal, rather than working precision."""
        return self.choose_solver(objective, x)

    def hessian_pattern(self) -> Pattern | None:
        return None

    def init(self, objective: AbstractObjective, point: Point) -> Any:
        """The memory that the method keeps from one model to the next."""
        return None

    def resume(self, objective: AbstractObjective, point: Point, memory: Any) -> Any:
        """A stored memory, made fit for an objective that may have changed."""
        return memory

    def learn(self, memory: Any, trial: Trial) -> Any:
        return memory

    def negative_curvature(self, model: Model, wanted: Array, effort: Array) -> Curvature:
        """A way off a saddle. `effort` counts the subproblem iterations that led here."""
        return no_curvature(model.grad)

    def patience(self) -> int:
        """How many steps without progress show that rounding has ended the solve."""
        return 4


def flat_curvature(objective: AbstractObjective, point: Point) -> Array:
    """A positive curvature for a model that knows none, so small that the radius sets the step."""
    slope = tree.nonzero(tree.max_abs(objective.rescale(point.grad)))
    size = jnp.maximum(tree.max_abs(objective.in_model_units(point.x)), 1)
    return jnp.maximum(objective.eps**HALF * slope / size, jnp.finfo(slope.dtype).tiny ** 0.8)

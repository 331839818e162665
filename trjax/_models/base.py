"""The interface behind which every method sits."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jax import Array

from .._linalg.curvature import Curvature
from .._linalg.tree import Vector
from .._operators import AbstractOperator
from .._subproblem.base import AbstractSolver
from .objective import Objective, Point


class Model(NamedTuple):
    """The quadratic at a point, in the objective's scaled units."""

    hessian: AbstractOperator
    grad: Vector
    setup_products: int
    """The products with the true Hessian that building the model took."""
    counts_products: bool
    """Whether each product with the model is one with the true Hessian."""


class AbstractMethod(eqx.Module):
    """A source of quadratic models, with the solver that minimises them."""

    is_second_order: ClassVar[bool] = False
    """Whether the model knows the true curvature, and so can tell a saddle from a minimiser."""

    @abc.abstractmethod
    def choose_solver(self, objective: Objective, x: Vector) -> AbstractSolver: ...

    @abc.abstractmethod
    def model(self, objective: Objective, point: Point, memory: Any) -> Model: ...

    def init(self, objective: Objective, point: Point) -> Any:
        """The memory that the method keeps from one model to the next."""
        return None

    def negative_curvature(self, model: Model, wanted: Array, effort: Array) -> Curvature:
        """A way off a saddle. `effort` counts the subproblem iterations that led here."""
        raise NotImplementedError

    def patience(self) -> int:
        """How many steps without progress show that rounding has ended the solve."""
        return 4

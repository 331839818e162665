"""Where steps may go. This is the whole space; a box overrides it."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.krylov.curvature import Curvature
from .._linalg.tree import Vector
from .._models.base import AbstractMethod, Model
from .._models.objective import AbstractObjective, Point
from .._subproblem.base import AbstractSolver, Candidate, Subproblem
from .._subproblem.steps import along_line


class Stepper:
    """Makes steps on one model, for as many radii as it takes."""

    def __init__(self, solver: AbstractSolver, model: Model, forcing: Array) -> None:
        self.solver, self.model = solver, model
        self.work = solver.prepare(Subproblem(model.hessian, model.grad, forcing))

    def setup_products(self) -> int:
        return self.solver.setup_products(self.work)

    def region_unit(self) -> tree.Scalar:
        return self.solver.region_unit(self.work)

    def uphill(self) -> Vector:
        return self.model.grad

    def stopping_short(self, caution: Vector) -> "Stepper":
        """A stepper that goes only most of the way to an edge where the objective has failed."""
        return self

    def first_length(self, x: Vector) -> Array:
        """Twice the distance over which the slope along the gradient changes by as much as itself.

        It scales with the variables and not with the objective. The size of x is a floor, which
        keeps one stiff direction from slowing the others.
        """
        slope, size = tree.max_abs(self.uphill()), tree.max_abs(x)
        direction = tree.divide(self.uphill(), slope)
        squared = tree.dot(direction, direction)
        curvature = jnp.abs(tree.dot(direction, self.model.hessian.mv(direction)))
        natural = slope * squared * jnp.sqrt(squared) / curvature
        return tree.nonzero(jnp.where(jnp.isfinite(natural), jnp.maximum(2 * natural, size), size))

    def escape(
        self, method: AbstractMethod, wanted: Array, effort: Array, tolerance: Array
    ) -> Curvature:
        """A direction of negative curvature. Slopes up to `tolerance` count as zero."""
        return self.solver.known_curvature(self.work) or method.negative_curvature(
            self.model, wanted, effort
        )

    def propose(self, radius: Array, warm: Any, escape: Curvature | None) -> tuple[Candidate, Any]:
        step, warm = self.solver.solve(self.work, radius, warm)
        if escape is None or (self.solver.is_exact() and self.solver.needs_matrix):
            return step, warm  # The global solution leaves a saddle by itself.
        slope = tree.dot(self.model.grad, escape.direction)
        way_out = along_line(escape.direction, slope, escape.value, radius)._replace(
            iterations=step.iterations, products=step.products
        )
        if step.region_length is not None:
            way_out = way_out._replace(region_length=way_out.length)
        if step.slope is not None:
            way_out = way_out._replace(slope=-jnp.abs(slope) * way_out.length)
        return tree.where(escape.value < 0, way_out, step), warm


class _InUnits(Stepper):
    """Steps for a model that has units of its own, made by a stepper that works in those."""

    def __init__(self, inner: Stepper, units: Vector) -> None:
        self.inner, self.units, self.model = inner, units, inner.model

    def setup_products(self) -> int:
        return self.inner.setup_products()

    def region_unit(self) -> tree.Scalar:
        return self.inner.region_unit()

    def stopping_short(self, caution: Vector) -> Stepper:
        return _InUnits(self.inner.stopping_short(caution), self.units)

    def first_length(self, x: Vector) -> Array:
        """These units let a variable with little effect move far, maybe to where it has none.

        So the first step is no longer than x, unless x is too small to be a guide.
        """
        x = jax.tree.map(jnp.divide, x, self.units)
        size, natural = tree.max_abs(x), self.inner.first_length(x)
        return jnp.where(size > 1e-4 * natural, size, natural)

    def escape(
        self, method: AbstractMethod, wanted: Array, effort: Array, tolerance: Array
    ) -> Curvature:
        return self.inner.escape(method, wanted, effort, tolerance)

    def propose(self, radius: Array, warm: Any, escape: Curvature | None) -> tuple[Candidate, Any]:
        step, warm = self.inner.propose(radius, warm, escape)
        p = tree.multiply(self.units, step.p)
        return step._replace(p=p, length=tree.norm(p), region_length=step.extent), warm


class Domain(eqx.Module):
    is_whole: ClassVar[bool] = True

    def move(self, objective: AbstractObjective, x: Vector, p: Vector) -> Vector:
        """The end of a step that is given in the model's units."""
        return tree.add(x, objective.rescale(p))

    def inward(self, x: Vector, p: Vector) -> Vector:
        """The perturbation p, with signs changed where it would leave the domain at once."""
        return p

    def reduce(self, x: Vector, grad: Vector) -> Vector:
        """The part of the gradient that must vanish at a minimiser."""
        return grad

    def is_free(self, x: Vector) -> Vector:
        return jax.tree.map(lambda leaf: leaf == leaf, x)

    def first_caution(self, x: Vector) -> Vector | None:
        """What a solve keeps of the edges on which the objective or its slope isn't finite."""
        return None

    def next_caution(
        self, caution: Vector, x: Vector, trial: Point, accepted: Array, is_spoilt: Array
    ) -> tuple[Vector, Array]:
        """The same after a trial step, and whether such an edge is what spoilt it."""
        raise NotImplementedError

    def near(
        self, objective: AbstractObjective, x: Vector, caution: Vector | None, extent: Array
    ) -> "Domain":
        """The domain as it holds at x. An edge that is a trap is reached a little early."""
        return self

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

        return _InUnits(self._stepper(convert, x, solver, model, forcing), units)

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

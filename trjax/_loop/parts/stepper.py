"""Making steps on one model."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.krylov.curvature import Curvature
from ..._linalg.tree import Vector
from ..._models.base import AbstractMethod, Model
from ..._subproblem.base import AbstractSolver, Candidate, Subproblem
from ..._subproblem.steps import along_line


class Stepper:
    """Makes steps on one model, for as many radii as it takes."""

    def __init__(self, solver: AbstractSolver, model: Model, forcing: Array) -> None:
        self.solver, self.model = solver, model
        self.work = solver.prepare(Subproblem(model.hessian, model.grad, forcing))

    def setup_products(self) -> int:
        return self.solver.setup_products(self.work)

    def region_unit(self) -> tree.Scalar:
        return self.solver.region_unit(self.work) * self.solver.first_reach()

    def least_energy(self, x: Vector) -> Array:
        """A lower bound on pᵀHp, for any p that moves a variable by its own size."""
        return self.solver.least_curvature(self.work) * jnp.min(jnp.abs(tree.flatten(x))) ** 2

    def diagonal_terms(self, x: Vector) -> tuple[Vector, Vector]:
        """Hⱼⱼ in the solver's units, and Hⱼⱼxⱼ²."""
        diagonal, _ = self.model.hessian.main_diagonal(x)
        return diagonal, tree.multiply(tree.multiply(diagonal, x), x)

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


class InUnits(Stepper):
    """Steps for a model that has units of its own, made by a stepper that works in those."""

    def __init__(self, inner: Stepper, units: Vector) -> None:
        self.inner, self.units, self.model = inner, units, inner.model

    def setup_products(self) -> int:
        return self.inner.setup_products()

    def region_unit(self) -> tree.Scalar:
        return self.inner.region_unit()

    def least_energy(self, x: Vector) -> Array:
        return self.inner.least_energy(jax.tree.map(jnp.divide, x, self.units))

    def diagonal_terms(self, x: Vector) -> tuple[Vector, Vector]:
        return self.inner.diagonal_terms(jax.tree.map(jnp.divide, x, self.units))

    def stopping_short(self, caution: Vector) -> Stepper:
        return InUnits(self.inner.stopping_short(caution), self.units)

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

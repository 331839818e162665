"""The objective of one round of a multiplier method."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.precision import NOISE
from ..._linalg.tree import Vector
from ..._models.base import AbstractMethod, Model, Trial
from ..._models.objective import AbstractObjective, AbstractWrapper, Point
from ..._operators.base import AbstractOperator, Product
from ..._operators.penalty import Penalised
from ..._subproblem.base import AbstractSolver
from ..box import Box
from ..problem import Constraints
from .methods import Terms, barrier_terms, quadratic_terms


class Weights(NamedTuple):
    """The multipliers and parameters of the terms for the constraint functions."""

    multipliers: Array
    softness: Array
    """μ of a quadratic term."""
    width: Array | None
    """μ of a barrier term, if inequalities have one."""

    def terms(self, c: Array, constraints: Constraints) -> Terms:
        is_equality = constraints.is_equality
        quadratic = quadratic_terms(c, self.multipliers, self.softness, is_equality)
        if self.width is None:
            return quadratic
        return tree.where(is_equality, quadratic, barrier_terms(c, self.multipliers, self.width))


class Merit(AbstractWrapper):
    constraints: Constraints
    weights: Weights
    keeps_terms: bool = eqx.field(default=False, static=True)
    """Whether the step is to get ∇f and c apart, at the cost of another gradient."""

    def evaluate(self, x: Vector) -> Point:
        _, value, grad, _ = self.inner.evaluate(x)
        c, _, pull = self.constraints.linearise(x)
        terms = self.weights.terms(c, self.constraints)
        # A NaN must reject the step even where it falls in an inequality that seems inactive.
        total = value + jnp.sum(terms.value + 0 * c)
        return Point(x, total, tree.subtract(grad, pull(terms.multiplier)))

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        c, push, pull = self.constraints.linearise(x)
        terms = self.weights.terms(c, self.constraints)
        own = self.inner.second_derivative(x, as_matrix=as_matrix)
        bending = self.constraints.weighted(-terms.multiplier, self)
        bending = bending.second_derivative(x, as_matrix=as_matrix)
        if as_matrix:
            roots, parts = jnp.sqrt(terms.curvature), None
            if self.keeps_terms:
                parts = (
                    tree.flatten(self.inner.evaluate(x).grad),
                    -terms.multiplier / tree.nonzero(roots),
                )
            jacobian = roots[:, None] * self.constraints.jacobian(x)
            matrix = own.as_matrix(x) + bending.as_matrix(x)
            return Penalised(matrix, jacobian, jnp.ones((), c.dtype), None, parts)
        return Product(
            lambda v: tree.add(tree.add(own.mv(v), bending.mv(v)), pull(terms.curvature * push(v)))
        )


class BoundBarrier(eqx.Module):
    """The barrier terms of the bounds. `multipliers` is the pair for the lower and upper ones."""

    box: Box
    multipliers: tuple[Vector, Vector]
    width: Vector

    def distances(self, x: Vector) -> tuple[Vector, Vector]:
        return tree.subtract(x, self.box.lower), tree.subtract(self.box.upper, x)

    def terms(self, x: Vector) -> Terms:
        """Each field is a pair like `multipliers`."""

        def leaf_terms(distance: Array, multiplier: Array, width: Array) -> Terms:
            is_bound = distance < jnp.inf
            return barrier_terms(jnp.where(is_bound, distance, 0), is_bound * multiplier, width)

        nested = jax.tree.map(leaf_terms, self.distances(x), self.multipliers, (self.width,) * 2)
        inner = jax.tree.structure(Terms(*[jnp.zeros(())] * 3))
        return jax.tree.transpose(jax.tree.structure(self.multipliers), inner, nested)

    def value(self, x: Vector) -> Array:
        return sum(map(jnp.sum, jax.tree.leaves(self.terms(x).value)), jnp.zeros((), tree.dtype(x)))

    def gradient(self, x: Vector) -> Vector:
        lower, upper = self.terms(x).multiplier
        return tree.subtract(upper, lower)

    def diagonal(self, x: Vector) -> Vector:
        """(50)."""
        return tree.add(*self.terms(x).curvature)


class WithBoundBarrier(AbstractWrapper):
    barrier: BoundBarrier

    def evaluate(self, x: Vector) -> Point:
        _, value, grad, _ = self.inner.evaluate(x)
        return Point(x, value + self.barrier.value(x), tree.add(grad, self.barrier.gradient(x)))

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        hessian = self.inner.second_derivative(x, as_matrix=as_matrix)
        return hessian.plus_diagonal(self.barrier.diagonal(x))


class SecantWithBarrier(AbstractMethod):
    """A quasi-Newton model of f alone, to which the barrier's exact Hessian is added."""

    method: AbstractMethod
    objective: WithBoundBarrier

    def choose_solver(self, objective: AbstractObjective, x: Vector) -> AbstractSolver:
        return self.method.choose_solver(objective, x)

    def patience(self) -> int:
        return self.method.patience()

    def init(self, objective: AbstractObjective, point: Point) -> Any:
        return self.method.init(objective, point)

    def model(self, objective: AbstractObjective, point: Point, memory: Any) -> Model:
        model = self.method.model(objective, point, memory)
        diagonal = objective.rescale(objective.rescale(self.objective.barrier.diagonal(point.x)))
        return model._replace(hessian=model.hessian.plus_diagonal(diagonal))

    def learn(self, memory: Any, trial: Trial) -> Any:
        rescale, barrier = self.objective.rescale, self.objective.barrier
        pulls = [rescale(barrier.gradient(x)) for x in (trial.x, trial.new_x)]
        grad, new_grad = map(tree.subtract, (trial.grad, trial.new_grad), pulls)
        slope, new_slope = (tree.dot(pull, trial.step.p) for pull in pulls)
        values = barrier.value(trial.x), barrier.value(trial.new_x)
        cubic_term = trial.cubic_term - (values[0] - values[1] + 0.5 * (slope + new_slope))
        rounding = NOISE * self.objective.eps * (jnp.abs(values[0]) + jnp.abs(values[1]))
        is_known = (trial.cubic_term != 0) & (jnp.abs(cubic_term) > rounding)
        of_f_alone = trial._replace(
            grad=grad,
            new_grad=new_grad,
            grad_size=jnp.maximum(tree.max_abs(grad), trial.grad_size),
            new_grad_size=tree.max_abs(new_grad),
            slope_change=trial.slope_change - (new_slope - slope),
            cubic_term=jnp.where(is_known, cubic_term, 0),
        )
        return self.method.learn(memory, of_f_alone)

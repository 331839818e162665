"""What the multiplier methods find out from products alone: units, multipliers and KKT errors."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.krylov.conjugate_gradients import conjugate_gradients
from ..._linalg.precision import COARSE, HALF
from ..._linalg.tree import Vector
from ..._models.objective import AbstractObjective, Point
from ..audit import Conditions
from ..optimality import Judged, Units, Yardsticks, kkt_errors
from ..problem import Constraints, Linearisation

_PROBES = 4
"""Pseudo-random products that gauge the rows of a Jacobian."""


def row_norms(objective: AbstractObjective, linear: Linearisation, like: Vector) -> Array:
    """Rough norms of the Jacobian's rows, from a few products."""

    def push(v: Vector) -> Array:
        return linear.push(objective.rescale(v))

    return tree.add_probes(jnp.zeros_like(linear.values), push, like, _PROBES) / 1.5


def units_at(objective: AbstractObjective, constraints: Constraints, point: Point) -> Units:
    length = tree.nonzero(tree.max_abs(objective.in_model_units(point.x)))
    linear = constraints.linearise(point.x)
    slopes = row_norms(objective, linear, point.x)
    violations = constraints.violations(linear.values)
    # A start near the origin says nothing of the size of x, but its distance from the constraints
    # does.
    distance = jnp.max(jnp.where(slopes > 0, violations / slopes, 0), initial=0)
    length = jnp.maximum(length, jnp.minimum(distance, 1))
    sizes = jnp.maximum(length * slopes, violations)
    sizes = jnp.where(sizes > 0, sizes, tree.nonzero(jnp.abs(linear.values)))
    return Units(length, tree.nonzero(length * tree.max_abs(objective.rescale(point.grad))), sizes)


def judge(conditions: Conditions, x: Vector, estimates: Array, units: Units) -> Judged:
    """The point with its errors, for multipliers that are fitted from these estimates."""
    objective, constraints = conditions[:2]
    point, linear = Point(*objective.evaluate(x)[:3]), constraints.linearise(x)
    slacks = jnp.maximum(linear.values / units.constraints, 0)
    # A barrier leaves an inactive constraint a small multiplier, which is really zero.
    is_active = constraints.is_equality | (estimates / units.multipliers > slacks)
    multipliers = jnp.where(is_active, estimates, 0)
    if constraints.size:
        row_scale = jnp.where(is_active, units.length / units.constraints, 0)
        multipliers = _fitted(conditions, point, linear, multipliers, row_scale)
    stationarity = conditions.reduce(x, tree.subtract(point.grad, linear.pull(multipliers)))
    yardsticks = _yardsticks(objective, point, linear, units)
    errors = kkt_errors(
        objective, constraints, point, linear.values, multipliers, stationarity, yardsticks
    )
    return Judged(point, errors)


def _yardsticks(
    objective: AbstractObjective, point: Point, linear: Linearisation, units: Units
) -> Yardsticks:
    x, lengths = objective.in_model_units(point.x), tree.full_like(point.x, units.length)
    least = objective.eps**COARSE * jnp.maximum(tree.max_abs(x), 0.01 * units.length)
    # Each variable counts with its own size, or one in large units would excuse any violation.
    sizes = jax.tree.map(lambda leaf: jnp.abs(leaf) + least, x)
    sized = linear._replace(push=lambda v: linear.push(tree.multiply(sizes, v)))
    slope = tree.nonzero(tree.max_abs(objective.rescale(point.grad))) * units.length / units.value
    rows = row_norms(objective, sized, point.x) / units.constraints
    return Yardsticks(units, objective.rescale(lengths), tree.full_like(x, slope), rows)


def _fitted(
    conditions: Conditions, point: Point, linear: Linearisation, multipliers: Array, scale: Array
) -> Array:
    """The multipliers corrected by least squares, since −c/μ loses digits as μ falls.

    `scale` is a factor on each row of the Jacobian, and 0 for those that are inactive.
    """
    (objective, constraints, box, affine), x = conditions, point.x

    def steepest(grad: Vector) -> Vector:
        if affine is not None:
            return affine.step_for(grad)
        free = grad if box is None else tree.mask(box.is_free(x), grad)
        return objective.rescale(objective.rescale(free))

    def misfit(multipliers: Array) -> Vector:
        return tree.subtract(point.grad, linear.pull(multipliers))

    rhs, size = tree.normalize(scale * linear.push(steepest(misfit(multipliers))))
    cg = conjugate_gradients(
        lambda y: scale * linear.push(steepest(linear.pull(scale * y))),
        rhs,
        atol=tree.eps(x) ** HALF,
        max_steps=min(2 * constraints.size, 100),
    )
    fitted = multipliers + size * scale * cg.solution
    fitted = jnp.where(constraints.is_equality, fitted, jnp.maximum(fitted, 0))
    errors = [tree.max_abs(conditions.reduce(x, misfit(m))) for m in (fitted, multipliers)]
    return jnp.where(jnp.all(jnp.isfinite(fitted)) & (errors[0] < errors[1]), fitted, multipliers)

"""How nearly a point meets the Karush–Kuhn–Tucker conditions, whatever method found it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.precision import FINE, HALF, ROUGH, TIGHT
from .._linalg.tree import Vector
from .._models.objective import AbstractObjective, Point
from .problem import Constraints


class Units(NamedTuple):
    """The sizes of the variables (in the model's units), the objective and each constraint."""

    length: Array
    value: Array
    constraints: Array

    @property
    def multipliers(self) -> Array:
        return self.value / self.constraints


class Yardsticks(NamedTuple):
    """What errors are measured against."""

    units: Units
    lengths: Vector
    """Each variable's unit of length, in the user's units."""
    gradient: Vector
    """The size of the terms in each entry of the Lagrangian's gradient, in `units`."""
    rows: Array
    """The same for each constraint."""


class Errors(NamedTuple):
    """Of the conditions with `multipliers`, which are zero for the inactive constraints."""

    multipliers: Array
    """In the objective's own units."""
    residual: Array
    """The largest error of any kind, in the user's units. This is what `gtol` bounds."""
    scaled: Array
    """The largest in `Units`."""
    dual: Array
    """The largest entry of the Lagrangian's gradient, beside the terms that it is the sum of."""
    primal: Array
    """The same for the constraints that are violated or have a multiplier."""
    violation: Array
    """The same for those that are violated."""
    gap: Array
    """The duality gap |λ·c| beyond rounding, beside the terms of the value."""
    score: Array
    """Smaller is better, and a feasible point beats an infeasible one with a small gradient."""

    @staticmethod
    def unknown(multipliers: Array) -> "Errors":
        return Errors(multipliers, *[jnp.full((), jnp.inf, multipliers.dtype)] * 7)

    @property
    def relative(self) -> Array:
        return jnp.maximum(self.dual, self.primal)

    def are_small(self, eps: float) -> Array:
        """Whether the point is near enough to a solution for a review to decide."""
        return (self.relative <= eps**HALF) & (self.gap <= eps**FINE)


class Judged(NamedTuple):
    point: Point
    errors: Errors


def kkt_errors(
    objective: AbstractObjective,
    constraints: Constraints,
    point: Point,
    c: Array,
    multipliers: Array,
    stationarity: Vector,
    yardsticks: Yardsticks,
) -> Errors:
    """`stationarity` is the part of the Lagrangian's gradient that no bound takes up.

    If anything isn't finite, `residual` and `score` are NaN.
    """
    (units, lengths, gradient_terms, row_terms), eps = yardsticks, objective.eps
    poison = 0 * (point.value + tree.total(stationarity) + jnp.sum(c))
    violations = constraints.violations(c)
    misses = jnp.where(multipliers != 0, jnp.abs(c), violations)
    complementarity = jnp.where(constraints.is_equality, 0, multipliers * c)
    slopes = objective.to_user(tree.max_abs([stationarity, complementarity]))
    residual = jnp.maximum(slopes, tree.max_abs(misses))

    # Along a chain of constraints, errors that are small in each add up in the gap.
    rounding = tree.dot(jnp.abs(multipliers), units.constraints * row_terms) + eps * units.value
    gap = jnp.abs(tree.dot(multipliers, c)) - eps * rounding
    value_terms = jnp.abs(point.value) + first_order_terms(point.grad, point.x)

    stationarity = tree.divide(tree.multiply(stationarity, lengths), units.value)
    misses, violations = misses / units.constraints, violations / units.constraints
    scaled = tree.max_abs([stationarity, misses])
    dual, primal = _beside(stationarity, gradient_terms), _beside(misses, row_terms)
    # Among feasible points that are far from optimal, all score alike, and the latest wins.
    distance = jnp.minimum(jnp.minimum(jnp.maximum(dual, primal), scaled), 0.1)
    excess = tree.max_abs(jnp.maximum(violations - eps**TIGHT * row_terms, 0))
    return Errors(
        multipliers=multipliers,
        residual=residual + poison,
        scaled=scaled,
        dual=dual,
        primal=primal,
        violation=_beside(violations, row_terms),
        gap=jnp.where(gap > 0, gap / value_terms, 0),
        score=excess + eps**ROUGH * distance + poison,
    )


def first_order_terms(grad: Vector, x: Vector) -> Array:
    """Σ |gᵢxᵢ|, which doesn't depend on the units of the variables."""
    return tree.total(jax.tree.map(lambda g, x: jnp.abs(g * x), grad, x))


def active_constraints(constraints: Constraints, best: Judged, units: Units) -> Array:
    """One that is weakly active may go either way, which gives a one-sided derivative."""
    slacks = constraints.function(best.point.x) / units.constraints
    multipliers = best.errors.multipliers / units.multipliers
    return constraints.is_equality | (multipliers > jnp.maximum(slacks, 0))


def _beside(errors: Vector, sizes: Vector) -> Array:
    return tree.max_abs(jax.tree.map(lambda e, size: jnp.where(e == 0, 0, e / size), errors, sizes))

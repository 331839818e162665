"""The review of a constrained solve, by the default optimality test.

A solution must be a minimiser of the augmented Lagrangian, soft directions included. A point is
infeasible only if it minimises the violation. Either test goes downhill for as long as it can, and
the solve goes on from wherever that leads.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import loops, tree
from .._linalg.control import count
from .._linalg.precision import HALF, NOISE, ROUGH, ROUNDING, TIGHT
from .._linalg.tree import Vector
from .._loop.parts.domain import Domain
from .._loop.review.by_chords.entries import nudge
from .._loop.review.by_chords.verdict import review_by_chords
from .._loop.review.by_model.verdict import review_by_model
from .._loop.review.records import Past, Review
from .._loop.review.site import Site
from .._models.objective import AbstractObjective, AbstractWrapper, Point
from .._operators.base import AbstractOperator, Product
from .._results.reason import Finding, Reason
from .._results.status import first_status
from .affine import AffineSet, OnAffineSet
from .box import Box
from .multipliers.methods import quadratic_terms
from .optimality import Judged, Units, first_order_terms
from .problem import Constraints

MAX_AUDITS = 10
"""A solve that has been moved by so many audits has stalled."""
_LOST = 1e-3
"""A noise of this part of the value would hide the fall along a whole length of x."""


class Conditions(NamedTuple):
    """The functions whose optimality conditions are in question."""

    objective: AbstractObjective
    constraints: Constraints
    box: Box | None
    affine: AffineSet | None

    def reduce(self, x: Vector, grad: Vector) -> Vector:
        """The part of a gradient that neither the bounds nor the linear equalities take up."""
        if self.affine is not None:
            return self.affine.reduce(grad)
        return grad if self.box is None else self.box.reduce(x, grad)


class Audit(NamedTuple):
    last: Review
    fall: Array
    """Of the value, as a part of its size."""
    size: Array
    evaluations: Array


class Balance(NamedTuple):
    is_level: Array
    """Whether each entry of the Lagrangian's gradient is negligible."""
    is_closed: Array
    """Whether the errors in the conditions change the value by next to nothing."""
    evaluations: Array


def last_word(
    conditions: Conditions,
    best: Judged,
    units: Units,
    start: Vector,
    first_size: Array,
    has_run_off: Array,
) -> Finding:
    """Why a solve has stalled, if it has. Multipliers that don't exist grow as x converges."""
    (objective, constraints, box, _), (point, errors) = conditions, best
    eps = objective.eps
    c, _, pull = constraints.linearise(point.x)
    unbalanced = tree.subtract(point.grad, pull(errors.multipliers))
    is_feasible = tree.max_abs(constraints.violations(c) / units.constraints) <= eps**HALF
    is_huge = tree.max_abs(errors.multipliers / units.multipliers) > eps**-ROUGH
    first_size += eps**TIGHT * units.value
    is_at_pole = (box or Domain()).is_at_pole(point, unbalanced, first_size, eps)
    # However near x is to the constraint, the gap times such a slope is still the value's size.
    size = jnp.abs(point.value) + first_size
    is_steep = eps**ROUGH * first_order_terms(point.grad, point.x) > size
    is_at_pole |= (
        is_feasible & is_steep & (jnp.abs(tree.dot(errors.multipliers, c)) > eps**ROUGH * size)
    )
    reason = first_status(
        (is_at_pole, Reason.POLE),
        (has_run_off, Reason.RAN_OFF),
        (is_huge & is_feasible, Reason.NO_MULTIPLIERS),
        otherwise=Reason.NO_PROGRESS,
    )
    way = tree.where(is_at_pole, point.grad, tree.subtract(point.x, start))
    return Finding.along(reason, way)


class _Penalised(AbstractWrapper):
    """`share` times f, plus the terms of `AugmentedLagrangian`."""

    conditions: Conditions
    share: Array
    multipliers: Array
    softness: Array

    def evaluate(self, x: Vector) -> Point:
        _, value, grad, _ = self.inner.first_order(x)
        constraints = self.conditions.constraints
        c, _, pull = constraints.linearise(x)
        terms = quadratic_terms(c, self.multipliers, self.softness, constraints.is_equality)
        # Even with no share, f keeps the search from points where it isn't finite.
        grad = tree.subtract(tree.scale(self.share, grad), pull(terms.multiplier))
        return Point(x, self.share * value + jnp.sum(terms.value + 0 * c), grad)

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        constraints = self.conditions.constraints

        def penalty(c: Array) -> Array:
            terms = quadratic_terms(c, self.multipliers, self.softness, constraints.is_equality)
            return jnp.sum(terms.value)

        own = self.inner.second_derivative(x, as_matrix=False)
        added = constraints.composed(penalty, self).second_derivative(x, as_matrix=False)
        return Product(lambda v: tree.add_scaled(added.mv(v), self.share, own.mv(v)))


class _Lagrangian(AbstractWrapper):
    conditions: Conditions
    multipliers: Array

    def evaluate(self, x: Vector) -> Point:
        _, value, grad, _ = self.inner.first_order(x)
        grad = tree.subtract(grad, self.conditions.constraints.linearise(x).pull(self.multipliers))
        affine = self.conditions.affine
        return Point(x, value, grad if affine is None else affine.reduce(grad))


class Auditor(NamedTuple):
    conditions: Conditions
    units: Units
    start: Vector
    extent: Array
    caution: Vector | None
    effort: Array
    own_share: tree.Scalar = 1
    """As in `Past`."""
    has_exact_model: bool = False
    """As in `Plan`."""

    def balance(self, best: Judged, wanted: Array) -> Balance:
        """A max norm overlooks the variables in small units, and so does a stiff penalty.

        So each error is also priced: a slope by its variable, and a constraint by its multiplier.
        """
        (x, value, grad, _), eps = best.point, self.conditions.objective.eps
        y, c = best.errors.multipliers, self.conditions.constraints.function(x)
        lagrangian = _Lagrangian(self.conditions.objective, self.conditions, y)
        point = lagrangian.evaluate(x)
        site = Site.at(lagrangian, self._domain(x), point, self.extent, jnp.abs(point.value))
        nudges = nudge(site, wanted)
        gap = first_order_terms(site.reduced_grad, site.x) + first_order_terms(y, c)
        terms = jnp.abs(value) + first_order_terms(grad, x)
        # The error in x may be the root of this gap.
        is_closed = gap <= eps**HALF * (terms + first_order_terms(nudges.response, site.x))
        is_closed |= gap + terms <= eps**ROUNDING * self.units.value
        return Balance(nudges.passed, is_closed, nudges.turns + 1)

    def descend(
        self, point: Point, multipliers: Array, mu: Array, is_violation: Array, wanted: Array
    ) -> Audit:
        """Review the augmented Lagrangian, or the violation, until there is no more descent."""
        conditions, units, eps = self.conditions, self.units, self.conditions.objective.eps
        # A penalty that is stiffer than this would drown the objective's curvature in rounding.
        mu = jnp.where(is_violation, 1, jnp.maximum(mu, eps**ROUNDING))
        softness = mu * units.constraints / units.multipliers
        c, _, pull = conditions.constraints.linearise(point.x)
        # The value may be 0 by chance, but not the terms of the constraints.
        work = first_order_terms(pull(multipliers), point.x)
        gaps = jnp.where(multipliers != 0, c, conditions.constraints.violations(c) * jnp.sign(c))
        # Closing the last of the gaps is the method's business, so the penalty is centred on them.
        multipliers = jnp.where(is_violation, 0, multipliers + gaps / softness)
        share = (~is_violation).astype(mu.dtype)
        objective = _Penalised(conditions.objective, conditions, share, multipliers, softness)
        objective = (
            objective if conditions.affine is None else OnAffineSet(objective, conditions.affine)
        )
        first = objective.first_order(point.x)

        own = jnp.abs(point.value) + work + jnp.sum(gaps / softness * gaps) / eps**HALF

        def size(value: Array) -> Array:
            return jnp.where(is_violation, value, own)

        def advance(carry: tuple[Review, Array, Array]) -> tuple[Review, Array, Array]:
            last, turn, evaluations = carry
            domain = self._domain(last.point.x)
            site = Site.at(objective, domain, last.point, self.extent, size(last.point.value))
            past = Past(self.start, self.effort, turn, last.point.value, ~no, self.own_share)
            review = review_by_model if self.has_exact_model else review_by_chords
            found = review(site, past, last.has_descent)
            return found, turn + 1, evaluations + found.evaluations

        no, unknown = jnp.zeros((), bool), Finding.of(Reason.NO_PROGRESS, point.x)
        last, _, evaluations = loops.while_loop(
            lambda carry: carry[0].has_descent,
            advance,
            (Review(unknown, wanted, no, first, count(), count(), no), count(), count(1)),
        )
        fall = (first.value - last.point.value) / tree.nonzero(size(first.value))
        return Audit(last, fall, size(first.value), evaluations)

    def is_value_lost(self, point: Point, first_size: Array) -> Array:
        """Whether its own rounding drowns the value, as far out on a ray, where terms cancel."""
        objective, eps = self.conditions.objective, self.conditions.objective.eps
        site = Site.at(objective, self._domain(point.x), point, self.extent, jnp.abs(point.value))
        # A least value of 0 is all rounding too. That is excused, but not if x has made it large.
        excused = NOISE * eps * first_size + eps ** (2 * TIGHT) * self.units.value
        excused /= jnp.maximum(tree.max_abs(objective.in_model_units(point.x)), 1) ** 2
        rounding = NOISE**2 * eps * first_order_terms(point.grad, point.x)
        allowed = _LOST * jnp.abs(point.value) + rounding + excused
        return site.value_noise(jnp.ones((), bool)) > allowed

    def _domain(self, x: Vector) -> Domain:
        return (self.conditions.box or Domain()).near(
            self.conditions.objective, x, self.caution, self.extent
        )

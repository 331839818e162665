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
from .._linalg.precision import HALF, ROUNDING
from .._linalg.tree import Vector
from .._loop.parts.domain import Domain
from .._loop.review.entries import nudge
from .._loop.review.site import Site
from .._loop.review.verdict import Past, Review, review
from .._models.objective import AbstractObjective, AbstractWrapper, Point
from .affine import AffineSet, OnAffineSet
from .box import Box
from .multipliers.methods import quadratic_terms
from .optimality import Judged, Units, first_order_terms
from .problem import Constraints

MAX_AUDITS = 10
"""A solve that has been moved by so many audits has stalled."""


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
            found = review(site, past, last.has_descent)
            return found, turn + 1, evaluations + found.evaluations

        no = jnp.zeros((), bool)
        last, _, evaluations = loops.while_loop(
            lambda carry: carry[0].has_descent,
            advance,
            (Review(no, no, no, wanted, no, first, count()), count(), count(1)),
        )
        fall = (first.value - last.point.value) / tree.nonzero(size(first.value))
        return Audit(last, fall, size(first.value), evaluations)

    def _domain(self, x: Vector) -> Domain:
        return (self.conditions.box or Domain()).near(
            self.conditions.objective, x, self.caution, self.extent
        )

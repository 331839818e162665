"""The evidence for a multiplier method's verdict, from the default optimality test.

A solution must be a minimiser of the augmented Lagrangian, soft directions included. A point is
infeasible only if it minimises the violation. Either test goes downhill for as long as it can, and
the rounds go on from wherever that leads.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import loops, tree
from ..._linalg.control import count
from ..._linalg.tree import Vector
from ..._loop.domain import Domain
from ..._loop.review.entries import nudge
from ..._loop.review.site import Site
from ..._loop.review.verdict import Past, Review, review
from ..._models.objective import AbstractWrapper, Point
from ..affine import OnAffineSet
from .methods import quadratic_terms
from .optimality import Judge, Units, Verdict

_GAP_DIGITS, _VANISHED_DIGITS = 0.4, 0.85
"""Powers of eps: for the errors' worth beside the value's terms, and for those beside its unit."""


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
    """Whether the errors in the conditions are worth next to nothing, whatever the units."""
    evaluations: Array


class _Penalised(AbstractWrapper):
    """`share` times f, plus the terms of `AugmentedLagrangian`."""

    judge: Judge
    share: Array
    multipliers: Array
    softness: Array

    def evaluate(self, x: Vector) -> Point:
        _, value, grad, _ = self.inner.first_order(x)
        constraints = self.judge.constraints
        c, _, pull = constraints.linearise(x)
        terms = quadratic_terms(c, self.multipliers, self.softness, constraints.is_equality)
        # Even with no share, f keeps the search from points where it isn't finite.
        grad = tree.subtract(tree.scale(self.share, grad), pull(terms.multiplier))
        return Point(x, self.share * value + jnp.sum(terms.value + 0 * c), grad)


class _Lagrangian(AbstractWrapper):
    judge: Judge
    multipliers: Array

    def evaluate(self, x: Vector) -> Point:
        _, value, grad, _ = self.inner.first_order(x)
        grad = tree.subtract(grad, self.judge.constraints.linearise(x).pull(self.multipliers))
        return Point(x, value, self.judge.along_rows(grad))


class Auditor(NamedTuple):
    judge: Judge
    units: Units
    start: Vector
    extent: Array
    caution: Vector | None
    effort: Array
    own_share: tree.Scalar = 1
    """As in `Past`."""

    def balance(self, best: Verdict, wanted: Array) -> Balance:
        """A max norm overlooks the variables in small units, and so does a stiff penalty.

        So each error is also priced: a force by its variable, and a gap by its multiplier.
        """
        (x, value, grad, _), eps = best.point, self.judge.objective.eps
        lagrangian = _Lagrangian(self.judge.objective, self.judge, best.multipliers)
        point = lagrangian.evaluate(x)
        site = Site.at(lagrangian, self._domain(x), point, self.extent, jnp.abs(point.value))
        nudges = nudge(site, wanted)
        gap = _work(site.reduced_grad, site.x) + best.priced_gaps
        terms = jnp.abs(value) + _work(grad, x)
        is_closed = gap <= eps**_GAP_DIGITS * terms + eps**0.5 * _work(nudges.response, site.x)
        is_closed |= gap + terms <= eps**_VANISHED_DIGITS * self.units.value
        return Balance(nudges.passed, is_closed, nudges.turns + 1)

    def descend(
        self, point: Point, multipliers: Array, mu: Array, is_violation: Array, wanted: Array
    ) -> Audit:
        """Review the augmented Lagrangian, or the violation, until there is no more descent."""
        judge, units, eps = self.judge, self.units, self.judge.objective.eps
        # A penalty that is stiffer than this would drown the objective's curvature in rounding.
        mu = jnp.where(is_violation, 1, jnp.maximum(mu, eps**0.85))
        softness = mu * units.constraints / units.multipliers
        c, _, pull = judge.constraints.linearise(point.x)
        # The value may be 0 by chance, but not the work that the constraints do.
        work = _work(pull(multipliers), point.x)
        gaps = jnp.where(multipliers != 0, c, judge.constraints.violations(c) * jnp.sign(c))
        # Closing the last of the gaps is the rounds' business, so the penalty is centred on them.
        multipliers = jnp.where(is_violation, 0, multipliers + gaps / softness)
        share = (~is_violation).astype(mu.dtype)
        objective = _Penalised(judge.objective, judge, share, multipliers, softness)
        objective = objective if judge.affine is None else OnAffineSet(objective, judge.affine)
        first = objective.first_order(point.x)

        own = jnp.abs(point.value) + work + jnp.sum(gaps / softness * gaps) / eps**0.5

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
        return (self.judge.box or Domain()).near(self.judge.objective, x, self.caution, self.extent)


def _work(force: Vector, x: Vector) -> Array:
    return tree.total(jax.tree.map(lambda f, x: jnp.abs(f * x), force, x))

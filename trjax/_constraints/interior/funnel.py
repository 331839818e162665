"""Whether to take a step, by a funnel on the violation θ (Kiessling, Leyffer and Vanaret, 2024).

No step may leave the funnel. One that promises mainly a lower barrier function must deliver it. Any
other must lower θ or that function, and narrows the funnel. A step that has raised θ is first
corrected to second order, and only then shortened.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._loop.acceptance import Acceptance, Change, Outcome
from ..._loop.domain import Domain
from ..._loop.radius import AbstractRadiusRule, Attempt, Test
from ..._loop.state import Run
from ..._models.objective import AbstractObjective, Point
from ..._subproblem.base import Candidate
from .directions import DAMPING
from .iterate import LANDING, RESTORING, Course, residual, side_shift, step_units, violation
from .steps import Proposal, Search
from .trial import trial_point

_ARMIJO = 1e-4
_NOISE = 10
"""The rounding units of the barrier function."""
_CORRECTIONS = 2
_SHORTEST, _SHORTEST_IF_INFEASIBLE = 1e-10, 1e-3
"""The parts of the first try at which a search gives up."""
_NARROWING, _NARROWING_IF_RISEN = 0.5, 0.1
"""How far the funnel closes in on the new θ."""
_STRAINED = 1e7
"""Multipliers this large, far from the constraints, show that no step can reach them."""
_LANDING_ERROR = 0.1
"""The most that the first step of a landing may leave."""
_CONTRACTION, _SHORTENING, _SWAPS = 0.7, 0.9, 3
"""Later ones must cut the error or be shorter, except for a few that change the active set."""
_GROWTH, _GROWTH_IF_CUT, _LEAST_KEPT = 8, 4, 0.1


class Review(NamedTuple):
    """What a try has shown. It stands in for the `Course` until `Phases` has read it."""

    course: Course
    search: Search
    trial: Point
    is_feasible: Array
    """Whether θ was no more than rounding before the step."""
    has_gained: Array
    is_crawl: Array
    is_stationary: Array
    """Whether a restoration has nothing left to gain."""
    length: Array
    """Of the step, beside x."""
    violation: Array


class Funnel(Acceptance):
    def test(
        self, objective: AbstractObjective, domain: Domain, run: Run, step: Candidate
    ) -> Outcome:
        proposal: Proposal = step.p
        course: Course = run.standard
        model, region, search, direction, part = proposal
        program, old, units, eps = model.program, model.point, course.units, objective.eps
        point = trial_point(proposal, course)
        r, new_r = (residual(program, units, p.local, course.mu) for p in (old, point))
        theta, new_theta = violation(r), violation(new_r)
        fall, noise = _fall(proposal, course, point, r, new_r)
        rounding = jnp.sum(eps**0.85 * model.sizes.rows + side_shift(course.mu))
        is_feasible, is_restoring = theta <= rounding, course.phase == RESTORING
        length = tree.max_abs(part * direction.x / model.sizes.x)
        is_finite = jnp.isfinite(point.local.errors.score + fall + new_theta)

        slope, is_escape = search.direction.slope, region.curvature < 0
        promised = -search.part * slope * jnp.where(is_escape, search.part, 1)
        # Along a curved constraint only the Lagrangian shows what negative curvature gains.
        bent = jnp.where(is_escape & ~is_restoring, tree.dot(old.local.y, new_r - r), 0)
        has_fallen = fall + bent + noise >= _ARMIJO * promised
        is_for_value = (promised >= theta**2) & (-slope > 2 * jnp.sum(jnp.abs(old.local.y * r)))
        is_for_value |= is_escape
        is_nearer = new_theta <= (1 - _ARMIJO * search.part) * theta + rounding
        passes = jnp.where(is_for_value, has_fallen, is_nearer | (fall >= 0.1 * _ARMIJO * theta))
        passes = jnp.where(
            is_restoring, has_fallen, passes & (new_theta <= course.funnel + rounding)
        )
        is_unfelt = (length <= eps**0.85) & (tree.max_abs(direction.gaps / old.local.gaps) < 1e-3)
        lands = search.aim.lands
        passes = jnp.where(lands, _lands_well(proposal, course, point, length), passes | is_unfelt)
        accepted = is_finite & region.is_definite & passes

        narrows = accepted & ~lands & ~is_restoring & ~is_for_value
        pace = _NARROWING * jnp.minimum(2 * (1 - new_theta / theta), 1)
        pace = jnp.where(new_theta < theta, pace, _NARROWING_IF_RISEN)
        funnel = course.funnel + jnp.where(narrows, pace * (new_theta - course.funnel), 0)

        is_worse = jnp.where(
            search.tries == 0, new_theta >= theta, new_theta < 0.99 * search.violation
        )
        may_correct = ((search.tries == 0) | search.corrects) & (search.tries < _CORRECTIONS)
        corrects = may_correct & is_worse & is_finite & ~is_restoring & (new_theta > rounding)
        least = jnp.where(is_feasible | is_restoring, _SHORTEST, _SHORTEST_IF_INFEASIBLE)
        has_room = (0.5**search.tries > 0.25 * least) & (length > eps) | corrects
        following = search._replace(
            part=jnp.where(corrects, search.part, 0.5 * search.part),
            tries=search.tries + 1,
            corrects=corrects,
            shortfall=part * (r + search.shortfall) + new_r - r,
            violation=new_theta,
            goes_on=~accepted & ~lands & region.is_definite & has_room,
        )
        squares = tree.dot(r, r) / course.restoration.softness
        barrier = course.mu * len(old.local.gaps)
        is_short = (new_theta > 0.99 * theta) & ((part < 0.01) | (length < eps**0.4))
        is_strained = (tree.max_abs(point.local.y) > _STRAINED) & (
            point.local.errors.violation > eps**0.25
        )
        review = Review(
            course._replace(funnel=funnel),
            following,
            point,
            is_feasible=theta <= 100 * rounding,
            has_gained=accepted
            & ~is_unfelt
            & ((jnp.abs(fall) > noise) | (~is_restoring & ~is_feasible & (new_theta < theta))),
            is_crawl=accepted & ~is_feasible & (is_short | is_strained),
            is_stationary=region.is_convex
            & (jnp.abs(slope) + barrier <= eps**0.6 * squares)
            & (region.factored.shift * tree.max_abs(direction.x / model.sizes.force) <= eps**0.4),
            length=length,
            violation=new_theta,
        )
        ratio = jnp.where(
            is_for_value | is_restoring,
            (fall + bent) / promised,
            (1 - new_theta / theta) / search.part,
        )
        reduction = jnp.where(is_finite, fall, jnp.nan)
        change = Change(old.value, point.value, slope, slope, promised, length)
        size = tree.max_abs(objective.in_model_units(point.x))
        return Outcome(point, size, change, reduction, ratio, accepted, review)

    def remember(self, run: Run, outcome: Outcome) -> Review:
        return outcome.notes

    def retries(self, run: Run) -> Array:
        return run.warm.goes_on


def _fall(
    proposal: Proposal, course: Course, point: Point, r: Array, new_r: Array
) -> tuple[Array, Array]:
    """In the barrier function, and its rounding error."""
    model, units, mu = proposal.model, course.units, course.mu
    program, (x, value, _, old), new = model.program, model.point, point.local
    own = (value - point.value) / units.value + tree.dot(model.grad, old.beyond - new.beyond)
    size = jnp.abs(value) / units.value + jnp.sum(
        jnp.abs(model.grad * x / step_units(program, units))
    )
    is_restoring, softness = course.phase == RESTORING, course.restoration.softness
    own = jnp.where(is_restoring, tree.dot(r - new_r, r + new_r) / (2 * softness), own)
    size = jnp.where(
        is_restoring, tree.dot(jnp.abs(r), jnp.abs(r) + model.sizes.rows) / softness, size
    )
    # What a slack gains by growing to its constraint isn't charged.
    pulled = DAMPING * program.is_one_sided() * proposal.part * proposal.direction.gaps
    terms = jnp.log(new.gaps / old.gaps) - pulled
    return own + mu * jnp.sum(terms), _NOISE * program.eps * (size + mu * len(terms))


def _lands_well(proposal: Proposal, course: Course, point: Point, length: Array) -> Array:
    old, new, landing = proposal.model.point.local, point.local, course.landing
    is_first = (course.phase != LANDING) | (landing.turn == 0)
    swaps = jnp.any(new.is_held != proposal.search.aim.is_held) & (landing.turn < _SWAPS)
    is_closer = (new.errors.scaled < _CONTRACTION * old.errors.scaled) | (
        (length < _SHORTENING * landing.length) & (new.errors.scaled < 2 * old.errors.scaled)
    )
    is_small = new.errors.scaled < jnp.where(landing.has_origin, _LANDING_ERROR, 10)
    return jnp.where(is_first, is_small, is_closer | (swaps & is_small))


class SearchRule(AbstractRadiusRule):
    """The radius follows the step that a search ends with."""

    def ensure(self, run: Run, stepper: object, x: Array) -> Run:
        return run

    def attempt(self, test: Test, step: Candidate, run: Run, grad: Array) -> Attempt:
        outcome, search = test(step), step.p.search
        is_whole = (search.tries == 0) | search.corrects
        cut = jnp.maximum(_GROWTH_IF_CUT * step.length, _LEAST_KEPT * search.radius)
        radius = jnp.where(is_whole, jnp.maximum(search.radius, _GROWTH * step.length), cut)
        shrunk = jnp.where(outcome.notes.search.corrects, run.radius, 0.5 * step.length)
        shrunk = jnp.where(outcome.notes.search.goes_on, shrunk, _LEAST_KEPT * search.radius)
        radius = jnp.where(outcome.accepted, radius, shrunk)
        return Attempt(step, outcome, jnp.where(search.aim.lands, search.radius, radius))

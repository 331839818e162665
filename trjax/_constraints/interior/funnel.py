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

_ARMIJO, _MARGIN = 1e-4, 1e-5
"""The part of its promise that a step must keep, and of θ that the value must otherwise fall by."""
_UNFELT_DIGITS, _LEVEL_DIGITS, _STILL_DIGITS = 0.85, 0.6, 0.4
"""Powers of eps: a change that is rounding, a promise that is none, and a step that is none."""
_SAME_GAP = 1e-3
_LOWER, _CRAWLING_PART = 0.99, 0.01
"""A step crawls if it leaves so much of θ, and is so small a part of its direction."""
_NEARLY_FEASIBLE = 100
"""Times θ's rounding. A restoration has nothing to gain within this."""
_NOISE = 10
"""The rounding units of the barrier function."""
_STEEPEST_RISE = 1e5
"""A lower θ doesn't excuse a value that grows so many times, as an exponential's may."""
_CORRECTIONS = 2
_SHORTEST, _SHORTEST_IF_INFEASIBLE = 1e-10, 1e-3
"""The parts of the first try at which a search gives up."""
_NARROWING, _NARROWING_IF_RISEN = 0.5, 0.1
"""How far the funnel closes in on the new θ."""
_STRAINED = 1e7
"""Multipliers this large, far from the constraints, show that no step can reach them."""
_LANDING_ERROR, _WARM_ERROR = 0.1, 10
"""The most that the first step of a landing may leave, after the barrier and from a warm start."""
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
    is_promising: Array
    """Whether the Lagrangian should have fallen by well more than its rounding."""
    length: Array
    """Of the step, beside x."""
    violation: Array


class _Try(NamedTuple):
    """The measures of a step that every rule here reads."""

    point: Point
    r: Array
    """Before the step, like `theta`."""
    new_r: Array
    theta: Array
    new_theta: Array
    rounding: Array
    """Of θ."""
    fall: Array
    """Of the barrier function."""
    noise: Array
    """Its rounding error."""
    length: Array
    """Beside x."""
    is_finite: Array
    is_unfelt: Array
    """Whether it changes nothing beyond rounding."""

    @staticmethod
    def of(proposal: Proposal, course: Course) -> "_Try":
        model, _, _, direction, part = proposal
        program, old, point = model.program, model.point, trial_point(proposal, course)
        r, new_r = (residual(program, course.units, p.local, course.mu) for p in (old, point))
        fall, noise = _fall(proposal, course, point, r, new_r)
        unfelt, length = (
            program.eps**_UNFELT_DIGITS,
            tree.max_abs(part * direction.x / model.sizes.x),
        )
        keeps_gaps = tree.max_abs(direction.gaps / old.local.gaps) < _SAME_GAP
        return _Try(
            point,
            r,
            new_r,
            violation(r),
            violation(new_r),
            jnp.sum(unfelt * model.sizes.rows + side_shift(course.mu)),
            fall,
            noise,
            length,
            is_finite=jnp.isfinite(point.local.errors.score + fall + violation(new_r)),
            is_unfelt=(length <= unfelt) & keeps_gaps,
        )


class Funnel(Acceptance):
    def test(
        self, objective: AbstractObjective, domain: Domain, run: Run, step: Candidate
    ) -> Outcome:
        proposal: Proposal = step.p
        course: Course = run.standard
        model, region, search, _, _ = proposal
        tried, old = _Try.of(proposal, course), model.point
        is_restoring, is_escape = course.phase == RESTORING, region.curvature < 0

        slope, y = search.direction.slope, old.local.y
        promised = -search.part * slope * jnp.where(is_escape, search.part, 1)
        # Along a curved constraint only the Lagrangian shows what negative curvature gains.
        bent = jnp.where(is_escape & ~is_restoring, tree.dot(y, tried.new_r - tried.r), 0)
        is_for_value = (promised >= tried.theta**2) & (-slope > 2 * jnp.sum(jnp.abs(y * tried.r)))
        is_for_value |= is_escape | is_restoring
        has_fallen = tried.fall + bent + tried.noise >= _ARMIJO * promised
        passes = jnp.where(is_for_value, has_fallen, _is_nearer_or_lower(tried, search.part))
        is_sane = -tried.fall <= _STEEPEST_RISE * (jnp.abs(old.value) / course.units.value + 1)
        passes &= is_restoring | (is_sane & (tried.new_theta <= course.funnel + tried.rounding))
        lands_well = _lands_well(proposal, course, tried)
        passes = jnp.where(search.aim.lands, lands_well, passes | tried.is_unfelt)
        accepted = tried.is_finite & region.is_definite & passes

        narrows = accepted & ~search.aim.lands & ~is_for_value
        funnel = jnp.where(narrows, _narrowed(course.funnel, tried), course.funnel)
        review = _review(proposal, course._replace(funnel=funnel), tried, accepted)
        nearing = (1 - tried.new_theta / tried.theta) / search.part
        ratio = jnp.where(is_for_value, (tried.fall + bent) / promised, nearing)
        change = Change(old.value, tried.point.value, slope, slope, promised, tried.length)
        reduction = jnp.where(tried.is_finite, tried.fall, jnp.nan)
        size = model.program.extent(tried.point.x)
        return Outcome(tried.point, size, change, reduction, ratio, accepted, review)

    def remember(self, run: Run, outcome: Outcome) -> Review:
        return outcome.notes

    def retries(self, run: Run) -> Array:
        return run.warm.goes_on


def _is_nearer_or_lower(tried: _Try, part: Array) -> Array:
    is_nearer = tried.new_theta <= (1 - _ARMIJO * part) * tried.theta + tried.rounding
    return is_nearer | (tried.fall >= _MARGIN * tried.theta)


def _narrowed(funnel: Array, tried: _Try) -> Array:
    pace = _NARROWING * jnp.minimum(2 * (1 - tried.new_theta / tried.theta), 1)
    pace = jnp.where(tried.new_theta < tried.theta, pace, _NARROWING_IF_RISEN)
    return funnel + pace * (tried.new_theta - funnel)


def _next_try(proposal: Proposal, course: Course, tried: _Try, accepted: Array) -> Search:
    model, region, search, _, part = proposal
    is_first, is_restoring = search.tries == 0, course.phase == RESTORING
    has_helped = tried.new_theta < _LOWER * search.violation
    corrects = jnp.where(is_first, tried.new_theta >= tried.theta, search.corrects & has_helped)
    corrects &= (search.tries < _CORRECTIONS) & tried.is_finite & ~is_restoring
    corrects &= tried.new_theta > tried.rounding
    is_feasible = tried.theta <= tried.rounding
    least = jnp.where(is_feasible | is_restoring, _SHORTEST, _SHORTEST_IF_INFEASIBLE)
    has_room = (0.5 ** (search.tries - _CORRECTIONS) > least) & (tried.length > model.program.eps)
    return search._replace(
        part=jnp.where(corrects, search.part, 0.5 * search.part),
        tries=search.tries + 1,
        corrects=corrects,
        shortfall=part * (tried.r + search.shortfall) + tried.new_r - tried.r,
        violation=tried.new_theta,
        goes_on=~accepted & ~search.aim.lands & region.is_definite & (has_room | corrects),
    )


def _review(proposal: Proposal, course: Course, tried: _Try, accepted: Array) -> Review:
    model, eps, new = proposal.model, proposal.model.program.eps, tried.point.local
    is_infeasible = tried.theta > tried.rounding
    is_nearer = is_infeasible & (course.phase != RESTORING) & (tried.new_theta < tried.theta)
    is_short = (proposal.part < _CRAWLING_PART) | (tried.length < eps**_STILL_DIGITS)
    is_crawl = is_short & (tried.new_theta > _LOWER * tried.theta)
    is_strained = (tree.max_abs(new.y) > _STRAINED) & (new.errors.violation > eps**0.25)
    # The rounding of many rows adds up to more than one row's real miss.
    is_met = model.point.local.errors.violation <= eps**_STILL_DIGITS
    return Review(
        course,
        _next_try(proposal, course, tried, accepted),
        tried.point,
        is_feasible=is_met & (tried.theta <= _NEARLY_FEASIBLE * tried.rounding),
        has_gained=accepted & ~tried.is_unfelt & ((jnp.abs(tried.fall) > tried.noise) | is_nearer),
        is_crawl=accepted & is_infeasible & (is_crawl | is_strained),
        is_stationary=_is_stationary(proposal, course, tried),
        is_promising=-tree.dot(model.force, proposal.direction.x) > _NOISE * tried.noise,
        length=tried.length,
        violation=tried.new_theta,
    )


def _is_stationary(proposal: Proposal, course: Course, tried: _Try) -> Array:
    """Whether the step promises next to nothing of ‖r‖², and λ isn't what held it back."""
    (model, region, search, direction, _), eps = proposal, proposal.model.program.eps
    squares = tree.dot(tried.r, tried.r) / course.restoration.softness
    promised = jnp.abs(search.direction.slope) + course.mu * len(direction.gaps)
    held = region.factored.shift * tree.max_abs(direction.x / model.sizes.force)
    is_level = (promised <= eps**_LEVEL_DIGITS * squares) & (held <= eps**_STILL_DIGITS)
    return region.is_convex & is_level & tried.is_finite & jnp.isfinite(squares)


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


def _lands_well(proposal: Proposal, course: Course, tried: _Try) -> Array:
    old, new, landing = proposal.model.point.local, tried.point.local, course.landing
    is_first = (course.phase != LANDING) | (landing.turn == 0)
    swaps = jnp.any(new.is_held != proposal.search.aim.is_held) & (landing.turn < _SWAPS)
    is_closer = (new.errors.scaled < _CONTRACTION * old.errors.scaled) | (
        (tried.length < _SHORTENING * landing.length) & (new.errors.scaled < 2 * old.errors.scaled)
    )
    is_small = new.errors.scaled < jnp.where(landing.has_origin, _LANDING_ERROR, _WARM_ERROR)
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

"""When an interior solve changes its phase, and when it ends.

It follows the barrier until the active set shows, and then lands: it takes Newton's steps on that
set. If they don't converge it returns to the barrier. Where that can't lower the violation, a
restoration minimises the violation alone, with the same steps.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.control import count, when
from ..._loop.domain import Domain
from ..._loop.progress import Progress, mark_runoff
from ..._loop.state import Run
from ..._loop.stopping import AbstractStopping, Origin
from ..._models.objective import Point
from ..._results.status import MOVED, RUNNING, Status, first_status
from ..._subproblem.base import Candidate
from .evidence import gather, leaks_by_units, may_be_tail
from .funnel import Review
from .iterate import (
    BARRIER,
    LANDING,
    RESTORING,
    Course,
    Errors,
    Evidence,
    Restoration,
    recentred,
    residual,
    step_units,
    violation,
)
from .program import Program
from .region import slight
from .steps import Proposal

_MOST_CRAWL = 8
_SLOW_PASS, _RUNAWAY = 32, 1e10
"""The steps, and the size of a multiplier, at which a pass asks whether its units are to blame."""
_SLOW_PASS_IN_FLOAT32 = 4
"""For directions that miss the equalities. In float64 the units are less often the cause."""
_RESTORED = 0.5
"""The part of the violation at which a restoration hands back."""
_RETRY = 0.01
"""After a failed landing, μ or the error must fall by this factor."""
_SOLVED_DIGITS, _NEAR_DIGITS = 0.8, 0.5
"""Powers of eps: for the relative error to end a landing at once, and once it stops falling."""
_STEP_DIGITS, _WORTH_DIGITS = 0.3, 0.65
"""The same for the last Newton step, which leaves about its square, and for `Errors.worth`."""
_FAR, _DEEP = 1e12, 1e16
"""Times the first size of x, and of the value. One that has fallen all the way has no bound."""
_HORIZON = 1000
"""A way that meets a bound within so many steps is no tail."""
_RECORD, _AIMLESS = 0.9, 300
"""The factor on the score that is a record, and the tries without one that end a solve."""


def is_near(errors: Errors, eps: float) -> Array:
    """Where the curvature vanishes with the slope, as on x⁴, only the start gives that a scale."""
    is_flat = (errors.scaled <= eps) & (errors.violation <= eps**_NEAR_DIGITS)
    return is_flat | ((errors.relative <= eps**_NEAR_DIGITS) & (errors.worth <= eps**_WORTH_DIGITS))


@dataclasses.dataclass(frozen=True)
class Phases(AbstractStopping):
    program: Program
    gtol: Array | None
    """In the user's units."""
    first_step: Array
    may_balance: Array
    """Whether another pass could take over, in other units."""
    is_unbalanced: Array
    """Whether none has yet."""

    def tolerance(self) -> tree.Scalar:
        return -1 if self.gtol is None else self.gtol

    def is_settled(self, run: Run) -> Array:
        return jnp.zeros((), bool)  # `record` sets the status.

    def is_unbounded(self, run: Run) -> Array:
        return jnp.zeros((), bool)

    def is_negligible(self, run: Run, step: Candidate, x: Array) -> Array:
        return ~run.standard.has_gained

    def confirm(self, run: Run, domain: Domain, origin: Origin) -> Run:
        return run

    def record(self, before: Run, run: Run, step: Candidate, size: Array) -> Run:
        review: Review = run.standard
        proposal: Proposal = step.p
        course, search, accepted = review.course, review.search, run.accepted
        lands, is_over = search.aim.lands, ~search.goes_on
        errors, best = review.trial.local.errors, course.best
        is_best = (accepted | lands) & (errors.score <= best.local.score)
        shift, is_whole = (
            proposal.region.factored.shift,
            (search.tries == 1) | proposal.search.corrects,
        )
        counts = is_over & ~lands
        idle = jnp.where(self.is_negligible(run, step, size), course.idle + 2 - accepted, 0)
        after = course._replace(
            shift=jnp.where(shift > 0, shift, course.shift),
            length=step.length / jnp.maximum(size, course.units.length),
            is_trusted=accepted & is_whole,
            is_confined=(shift > 0) | ~is_whole | (step.length > 0.05 * search.radius),
            is_blocked=(proposal.direction.reach < 0.1) & (course.phase == BARRIER),
            crawl=jnp.where(review.is_crawl, course.crawl + 1, 0),
            idle=idle,
        )
        course = tree.where(counts, after, course)._replace(
            box=self._eased_box(run, review),
            best=tree.where(is_best, review.trial._replace(local=errors), best),
        )
        progress = self._progress(run, review)
        status, is_solved = self._status(
            run._replace(standard=course, progress=progress), review, proposal
        )
        course = course._replace(
            best=tree.where(is_solved, review.trial._replace(local=errors), course.best)
        )
        is_tail = (status == int(Status.STALLED)) & lands & self._goes_onward(review, proposal)
        progress = mark_runoff(progress, is_tail)
        status, course = self._with_evidence(status, course, proposal, review.trial, run.counts[0])
        run = run._replace(standard=course, warm=search, progress=progress, status=status)

        is_restoring = course.phase == RESTORING
        is_slow = (course.crawl >= _MOST_CRAWL) | (2 * course.idle >= self.patience)
        is_slow |= (2 * progress.idle >= _AIMLESS) & (errors.violation > self.objective.eps**0.25)
        is_stuck = counts & ~is_restoring & (~accepted | is_slow)
        restores = is_stuck & ~review.is_feasible
        is_restored = is_restoring & accepted & (review.violation <= course.restoration.goal)
        run = _after_landing(before, run, review, proposal)
        return when((restores | is_restored) & (status == RUNNING), self._switched, run)

    def _with_evidence(
        self, status: Array, course: Course, proposal: Proposal, trial: Point, steps: Array
    ) -> tuple[Array, Course]:
        """A slow pass in unlike units is ended, so that the next one can balance them."""
        turn = steps + 1 - self.first_step
        # After 32 steps, and then whenever their number has doubled.
        has_doubled = turn & (turn - 1) == 0
        is_due = (turn >= _SLOW_PASS) & has_doubled
        is_due |= tree.max_abs(proposal.model.point.local.y) > _RUNAWAY
        is_due &= self.may_balance
        patience = _SLOW_PASS if self.objective.eps < 1e-10 else _SLOW_PASS_IN_FLOAT32
        leaks = self.is_unbalanced & (turn >= patience) & has_doubled
        leaks &= (course.phase != RESTORING) & ~course.is_blocked
        leaks &= leaks_by_units(proposal.model, course.units, proposal.search.direction.x)

        def gathered(_: Evidence) -> Evidence:
            model, wants_proof = proposal.model, None
            if self.gtol is None:
                is_tail = may_be_tail(model.point, trial, self.objective.eps)
                wants_proof = (status == int(Status.CONVERGED)) & ~is_tail
            return gather(model, course.units, proposal.region.factored, wants_proof)

        evidence = when(is_due | (status != RUNNING), gathered, course.evidence)
        gives_up = (status == RUNNING) & ((is_due & evidence.blames_units) | leaks)
        evidence = evidence._replace(is_cut_short=gives_up)
        return jnp.where(gives_up, int(Status.STALLED), status), course._replace(evidence=evidence)

    def _goes_onward(self, review: Review, proposal: Proposal) -> Array:
        """Whether a landing ends with a long step that leads further out along its way so far."""
        x, new_x = proposal.model.point.x, review.trial.x
        step, way = (tree.normalize(v)[0] for v in (new_x - x, x - review.course.landing.origin.x))
        is_long = review.length > self.objective.eps**_STEP_DIGITS
        goes_on = is_long & (tree.dot(step, way) > 0.9) & (tree.dot(step, x) > 0)
        program = proposal.model.program
        if program.box is None:
            return goes_on
        is_blocked = program.distances(x) < -_HORIZON * program.inward(new_x - x)
        return goes_on & ~jnp.any(is_blocked)

    def _progress(self, run: Run, review: Review) -> Progress:
        """A record is a lower score, kept as the slope, or a lower value that is feasible."""
        old, eps, (_, value, _, trial) = run.progress, self.objective.eps, review.trial
        is_closer = run.accepted & ~(trial.errors.score >= _RECORD * old.slope)
        is_lower = run.accepted & (value < old.value - eps**0.5 * jnp.abs(value))
        is_lower &= trial.errors.violation <= eps**0.25
        is_restoring = (review.course.phase == RESTORING) & review.has_gained
        size = tree.max_abs(self.objective.in_model_units(review.trial.x))
        return old._replace(
            value=jnp.where(is_closer | is_lower, value, old.value),
            slope=jnp.where(is_closer, trial.errors.score, old.slope),
            idle=jnp.where(is_closer | is_lower | is_restoring, 0, old.idle + 1),
            extent=jnp.maximum(old.extent, jnp.where(run.accepted, size, 0)),
        )

    def _status(self, run: Run, review: Review, proposal: Proposal) -> tuple[Array, Array]:
        """The status, and whether the trial point is the answer."""
        course, eps, aim = run.standard, self.objective.eps, review.search.aim
        errors, old = review.trial.local.errors, proposal.model.point.local
        is_restoring, is_over = course.phase == RESTORING, ~review.search.goes_on
        is_usable = proposal.region.is_convex & jnp.isfinite(errors.score) & ~is_restoring
        is_same_set = aim.lands & jnp.all(review.trial.local.is_held == aim.is_held)
        # A first step of a landing leaves out the sides' own share of the error.
        is_newton = (course.phase == LANDING) | (aim.lands & ~jnp.any(self.program.is_side()))
        has_ended = is_usable & is_newton & is_same_set & ~run.accepted
        if self.gtol is None:
            # Along a tail the steps shrink too, but slowly.
            longest = jnp.clip(0.25 * course.landing.length, eps**0.4, eps**_STEP_DIGITS)
            is_short = is_newton & (review.length <= longest)
            is_solved = is_short & (errors.relative <= eps**_SOLVED_DIGITS)
            is_solved |= (
                has_ended & (review.length <= eps**0.4) & (errors.relative <= eps**_NEAR_DIGITS)
            )
            is_solved &= errors.worth <= eps**_WORTH_DIGITS
            # Smooth errors over many variables are small in each, but add up in the promise.
            has_more = review.is_promising & (old.errors.scaled > eps) & (course.idle == 0)
            is_spent = has_ended & is_near(old.errors, eps) & ~has_more
        else:
            is_solved = (errors.residual <= self.gtol) & (run.accepted | aim.lands)
            is_spent = has_ended & (old.errors.relative <= eps**_SOLVED_DIGITS)
        is_level = proposal.region.concavity <= 2 * slight(errors, eps)
        is_solved &= is_usable & is_level

        progress, value = run.progress, run.point.value
        size = tree.max_abs(self.objective.in_model_units(run.point.x))
        length = jnp.maximum(progress.first_length, course.units.length)
        reference = jnp.maximum(jnp.abs(progress.first_value), course.units.value)
        is_far = (size > min(10 / eps, _FAR) * length) & (value * eps**0.5 < -reference)
        is_deep = (size > _FAR**0.5 * length) & (value < -min(eps**-2, _DEEP) * reference)
        is_low = is_far | is_deep | (value * eps**2 < -reference)
        is_unbounded = is_low & (errors.violation <= eps**0.25) & run.accepted

        is_idle = is_over & ((course.idle >= self.patience) | (progress.idle >= _AIMLESS))
        is_infeasible = is_restoring & is_over & review.is_stationary
        has_sides = jnp.any(self.program.is_side())
        status = first_status(
            (is_solved, Status.CONVERGED),
            (is_unbounded, Status.UNBOUNDED),
            (is_infeasible & (old.errors.violation > eps**_NEAR_DIGITS), Status.INFEASIBLE),
            ((is_spent & is_level) | is_idle | is_infeasible, Status.STALLED),
            ((size * eps**2 > length) | (has_sides & (course.mu < eps**2.2)), Status.STALLED),
            (aim.lands & ~run.accepted & ~course.landing.has_origin, MOVED),
            otherwise=run.status,
        )
        return status, is_solved | is_unbounded

    def _eased_box(self, run: Run, review: Review) -> Array | None:
        """A bound on which the value or the slope has proved infinite is moved just inside."""
        course, (x, _, grad, trial) = review.course, review.trial
        if course.box is None or self.program.box is None:
            return None
        is_spoilt = ~jnp.isfinite(trial.errors.score)
        is_blamed = ~jnp.isfinite(grad) | jnp.all(jnp.isfinite(grad))
        is_trap = is_spoilt & jnp.tile(is_blamed, 2) & (self.program.distances(x) <= 0)
        eps, box = self.objective.eps, self.program.box
        margin = eps**1.25 * jnp.tile(step_units(course.applied(self.program), course.units), 2)
        inward = self.program.inward(jnp.ones_like(x)) * jnp.maximum(margin, 2 * eps * jnp.abs(box))
        return jnp.where(is_trap & ~jnp.tile(self.program.is_fixed(), 2), box + inward, course.box)

    def _switched(self, run: Run) -> Run:
        """Into a restoration, or out of it."""
        course, iterate, program = run.standard, run.point.local, self.program
        r = residual(program, course.units, iterate, course.mu)
        theta, softness, leaves = violation(r), tree.max_abs(r), course.phase == RESTORING
        sides = jnp.sum(program.is_side(), dtype=r.dtype)
        gentle = 0.1 * tree.dot(r, r / softness) / jnp.maximum(sides, 1) * (sides > 0)
        mu = jnp.where(leaves, jnp.maximum(course.mu, course.restoration.mu), gentle)
        goal = _RESTORED * jnp.minimum(theta, course.funnel)
        # The barrier may not go back to the violation at which it was stuck.
        narrowed = 0.5 * (jnp.minimum(course.funnel, course.restoration.goal / _RESTORED) + theta)
        course = course._replace(
            phase=jnp.where(leaves, count(BARRIER), count(RESTORING)),
            mu=mu,
            funnel=jnp.where(leaves, narrowed, course.funnel),
            shift=jnp.zeros_like(mu),
            is_confined=jnp.ones((), bool),
            crawl=count(),
            idle=count(),
            restoration=Restoration(tree.nonzero(softness), goal, course.mu),
        )
        return run._replace(
            point=run.point._replace(local=recentred(program, iterate, mu)),
            radius=jnp.maximum(run.radius, course.units.length),
            standard=course,
        )


def _after_landing(before: Run, run: Run, review: Review, proposal: Proposal) -> Run:
    course, lands = run.standard, review.search.aim.lands
    old, is_first = course.landing, lands & (course.phase != LANDING)
    origin: Point = tree.where(is_first, before.point, old.origin)
    iterate = before.point.local
    mean = tree.dot(iterate.gaps, iterate.duals) / jnp.maximum(
        jnp.sum(proposal.model.program.is_side(), dtype=course.mu.dtype), 1
    )
    landing = old._replace(
        turn=jnp.where(lands & run.accepted, old.turn + 1, 0),
        length=review.length,
        mu_level=jnp.where(is_first, _RETRY * mean, old.mu_level),
        error_level=jnp.where(
            is_first,
            jnp.minimum(_RETRY * iterate.errors.relative, old.error_level),
            old.error_level,
        ),
        origin=origin,
    )
    phase = jnp.where(lands, jnp.where(run.accepted, count(LANDING), count(BARRIER)), course.phase)
    returns = lands & ~run.accepted & old.has_origin & (run.status == RUNNING)
    # Without this, an idle barrier would try the same landing again and again.
    idle = course.idle + (returns & (course.idle == 1))
    return run._replace(
        point=tree.where(returns, origin, run.point),
        standard=course._replace(phase=phase, landing=landing, idle=idle),
    )

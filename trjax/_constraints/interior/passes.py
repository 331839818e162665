"""A whole interior solve: starting the loop, and starting it again where its end leaves doubt.

That is so after a warm start that has failed, at a point that seems infeasible, where the variables
prove to be in unlike units, and where the optimality test finds a lower point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import loops, tree
from ..._linalg.control import count
from ..._loop.domain import Domain
from ..._loop.escape import NoEscape
from ..._loop.loop import Loop
from ..._loop.progress import Progress, has_run_off, mark_runoff, start_progress
from ..._loop.state import Run, tally
from ..._loop.stopping import Limits
from ..._loop.watch import History, Row, Watch
from ..._models.objective import AbstractObjective, Point
from ..._results.status import MOVED, RUNNING, Status, first_status
from ..multipliers.optimality import Units
from .evidence import audit
from .forms import Form
from .funnel import Funnel, SearchRule
from .iterate import (
    BARRIER,
    LANDING,
    Course,
    Errors,
    Evidence,
    Iterate,
    Landing,
    Restoration,
    step_units,
)
from .model import PUSH
from .phases import Phases, is_near
from .program import Program
from .steps import NewtonSteps, no_search

_PATIENCE = 8
_FIRST_RADIUS = 20
"""Times the size of x."""
_FIRST_LANDING = 0.01
_RETURN_MU = 1e-3
"""Where a warm start has failed to land, the barrier takes over with this weight."""
_KICKS, _KICK = 2, 0.01
"""A minimiser of the violation must draw x back from so many sides. x³ = −1 has none at 0."""
_MAX_AUDITS = 10
_BALANCES = 6
_SAME_PLACE = 0.01
_WORK_DIGITS = 0.3
"""As a power of eps, the most `Errors.work` of a solution. The value is off by its square."""


class Start(NamedTuple):
    """Where a pass begins, which is also all that a stored state keeps."""

    x: Array
    multipliers: Array
    units: Units
    """A `value` of 0 leaves that and the constraints' units to the first model."""
    mu: Array
    """The barrier's weight; 0 to land at once, or infinite for a cold start."""
    radius: Array
    """0 for the default."""
    crawl: Array


class Ending(NamedTuple):
    best: Point
    """It has `Errors` in place of an `Iterate`."""
    start: Start
    """Where to go on from."""
    stretch: Array
    progress: Progress
    history: History | None
    counts: Array
    status: Array
    kicks: Array
    audits: Array
    balances: Array
    is_balancing: Array


class _Interior(Domain):
    def grad_norms(self, objective: AbstractObjective, point: Point) -> tuple[Array, Array]:
        errors = point.local.errors
        return objective.from_user(errors.residual), errors.scaled


def cold_start(program: Program, x: Array) -> Start:
    """The unit of length is the size in the range of x's entries that is nearest to 1."""
    sizes, one = jnp.abs(program.objective.in_model_units(x)), jnp.ones((), x.dtype)
    largest = tree.nonzero(tree.max_abs(sizes))
    length = jnp.clip(one, jnp.min(jnp.where(sizes > 0, sizes, largest)), largest)
    rows = jnp.ones(program.constraints.size, x.dtype)
    return Start(x, 0 * rows, Units(length, 0 * one, rows), jnp.inf * one, 0 * one, count())


class Passes(NamedTuple):
    program: Program
    form: Form
    limits: Limits
    """In the user's units."""
    watch: Watch

    def solve(self, start: Start, valid: Array) -> Ending:
        zero, x = jnp.zeros_like(start.mu), start.x
        size = tree.max_abs(self.program.objective.in_model_units(x))
        blank = Row(zero, zero, zero, zero, valid, count(), x)
        first = Ending(
            Point(x, zero, x, _unjudged(start.multipliers)),
            start,
            jnp.ones_like(x),
            start_progress(zero, zero, size),
            self.watch.blank(blank),
            tally(steps=0),
            count(RUNNING),
            kicks=count(),
            audits=count(),
            balances=count(),
            is_balancing=jnp.zeros((), bool),
        )
        return loops.while_loop(
            lambda last: last.status == RUNNING, lambda last: self._advance(last, x, valid), first
        )

    def _loop(self, last: Ending) -> Loop[NewtonSteps]:
        program, (gtol, max_steps) = self.program, self.limits
        begun = last.counts[0], last.balances < _BALANCES - 1, last.balances == 0
        return Loop(
            program.objective,
            _Interior(),
            NewtonSteps(program, self.form),
            Funnel(),
            SearchRule(measures_first=False),
            Phases(program.objective, max_steps, _PATIENCE, program, gtol, *begun),
            NoEscape(),
            keeps_model=True,
            watch=self.watch,
        )

    def _advance(self, last: Ending, first_x: Array, valid: Array) -> Ending:
        run = self._loop(last).finish(self._begin(last, valid))
        course: Course = run.standard
        ending = last._replace(
            best=course.best,
            start=tree.where(course.is_new, last.start, _pause(run)),
            stretch=course.stretch,
            progress=run.progress,
            history=run.history,
            counts=run.counts,
            status=run.status,
            is_balancing=jnp.zeros((), bool),
        )
        ending = self._in_fit_units(ending, last, course)
        if self.limits.gtol is None:
            ending = self._audited(ending, course, first_x)
        return self._retried(ending, last.start, run)

    def _in_fit_units(self, ending: Ending, last: Ending, course: Course) -> Ending:
        """An end that the units may have caused goes to another pass, which measures them anew."""
        is_solved, is_stalled, is_infeasible = (
            (ending.status == int(status)) & ~course.is_new
            for status in (Status.CONVERGED, Status.STALLED, Status.INFEASIBLE)
        )
        is_close = is_near(ending.best.local, self.program.eps) & ~course.evidence.is_cut_short
        has_claim = (is_solved | (is_stalled & is_close)) & (self.limits.gtol is None)
        # Balancing can do no more where it has left the columns even, or was done at this point.
        unit = step_units(course.applied(self.program), course.units)
        way = tree.max_abs((ending.best.x - last.start.x) / unit)
        is_current = last.is_balancing & (way <= _SAME_PLACE)
        is_current |= (last.balances > 0) & ~course.evidence.is_uneven
        is_current &= ending.best.local.work <= self.program.eps**_WORK_DIGITS
        is_doubtful = has_claim & course.evidence.is_skewed & ~is_current
        is_stuck = is_stalled & ~is_close & ~has_run_off(ending.progress)
        is_stuck &= course.evidence.blames_units | (ending.balances == 0)
        is_suspect = is_infeasible & course.evidence.blames_units & (ending.balances == 0)
        ending = _balanced(ending, is_doubtful | is_stuck | is_suspect, is_doubtful)
        is_void = is_doubtful & (ending.status != RUNNING)
        errors = ending.best.local
        unknown = errors._replace(
            relative=jnp.inf + errors.relative, scaled=jnp.inf + errors.scaled
        )
        return ending._replace(
            best=ending.best._replace(local=tree.where(is_void, unknown, errors)),
            status=jnp.where(is_void, int(Status.STALLED), ending.status),
        )

    def _retried(self, ending: Ending, first: Start, run: Run) -> Ending:
        """After a landing with no barrier behind it has failed, or where x seems infeasible."""
        (x, _, _, iterate), units = run.point, run.standard.units
        has_failed, is_suspect = ending.status == MOVED, ending.status == int(Status.INFEASIBLE)
        kicks = is_suspect & (ending.kicks < _KICKS)
        sizes = jnp.maximum(jnp.abs(x), step_units(run.standard.applied(self.program), units))
        kick = _KICK * (1 - 2 * ending.kicks).astype(x.dtype) * sizes * tree.scrambled_like(x)
        kicked = cold_start(self.program, x + kick)._replace(units=units)
        returned = first._replace(units=units, mu=jnp.full_like(first.mu, _RETURN_MU))
        nearest = run.point._replace(local=iterate.errors._replace(multipliers=0 * iterate.y))
        return ending._replace(
            best=tree.where(is_suspect, nearest, ending.best),
            start=tree.where(has_failed, returned, tree.where(kicks, kicked, ending.start)),
            status=jnp.where(has_failed | kicks, RUNNING, ending.status),
            kicks=ending.kicks + kicks,
        )

    def _begin(self, last: Ending, valid: Array) -> Run:
        program, start = self.program._replace(stretch=last.stretch), last.start
        objective = program.objective
        is_warm, lands = start.mu < jnp.inf, start.mu == 0
        part = jnp.where(last.is_balancing, 0, jnp.minimum(PUSH, 0.1 * start.mu))
        x = _pushed(program, start, part)
        point, c = objective.evaluate(jnp.where(valid, x, start.x)), program.constraints.function(x)
        is_finite = jnp.isfinite(point.value + jnp.sum(c) + jnp.sum(0 * x * point.grad))
        zero, no, is_side = jnp.zeros_like(start.mu), jnp.zeros((), bool), program.is_side()
        ones, errors = jnp.ones(is_side.shape, x.dtype), _unjudged(start.multipliers)
        iterate = Iterate(c, start.multipliers, ones, ones, 0 * x, 0 * c, is_side, errors)
        is_first, rows = last.counts[1] == 0, jnp.ones_like(start.units.constraints)
        best = tree.where(is_first, point._replace(local=errors), last.best)
        point = point._replace(local=iterate)
        course = Course(
            phase=jnp.where(lands, count(LANDING), count(BARRIER)),
            units=start.units,
            box=program.box,
            stretch=last.stretch,
            mu=jnp.where(lands, _RETURN_MU, jnp.minimum(start.mu, 1)),
            funnel=zero,
            shift=zero,
            length=jnp.where(is_warm, zero, jnp.inf),  # A paused solve may be at a saddle.
            is_trusted=~no,
            is_confined=~no,
            is_blocked=no,
            crawl=start.crawl,
            idle=count(),
            is_new=~no,
            is_warm=is_warm,
            balances=last.is_balancing,
            follows_x=lands & (last.balances > 1),
            landing=Landing(
                count(), zero, zero + _FIRST_LANDING, zero + program.eps**0.25, point, ~lands
            ),
            restoration=Restoration(zero + 1, zero, zero),
            best=best,
            evidence=Evidence(no, no, no, 0 * rows, rows, no),
        )
        size = jnp.maximum(program.extent(x), start.units.length)
        fresh = last.progress._replace(value=point.value, first_value=point.value)
        run = Run(
            point=point,
            grad_norm=tree.max_abs(point.grad),
            slope=zero,
            radius=jnp.where(start.radius > 0, start.radius, _FIRST_RADIUS * size),
            forcing=zero,
            progress=tree.where(is_first, fresh, last.progress)._replace(slope=zero + jnp.inf),
            memory=None,
            warm=no_search(program, c),
            second_order=None,
            ratio=zero + jnp.nan,
            accepted=~no,
            caution=None,
            standard=course,
            history=last.history,
            counts=last.counts + tally(value_evals=1, grad_evals=1),
            status=first_status(
                (~valid, Status.INVALID_INPUT),
                (~is_finite & is_first, Status.NONFINITE),
                (~is_finite | (last.status != RUNNING), Status.STALLED),
                otherwise=RUNNING,
            ),
        )
        if last.history is None:
            return run
        noted = self.watch.append(last.history, run.row(objective, run.ratio, count()))
        return run._replace(history=tree.where(is_first, noted, last.history))

    def _audited(self, ending: Ending, course: Course, first_x: Array) -> Ending:
        """Where the last model can't vouch for its point, the default optimality test decides."""
        best, is_solved = ending.best, ending.status == int(Status.CONVERGED)
        is_candidate = (ending.status == int(Status.STALLED)) & is_near(
            best.local, self.program.eps
        )
        wanted = is_candidate | (is_solved & ~course.evidence.is_firm)
        effort = ending.counts[2] + ending.counts[3]
        found = audit(
            self.program, course, best, ending.progress, first_x, effort, wanted, is_solved
        )
        goes_on = found.has_moved & (ending.audits < _MAX_AUDITS)
        # What looked like a tail may be a valley, so it is followed, but is never a success.
        status = first_status(
            (goes_on, RUNNING),
            (found.is_lowest & ~has_run_off(ending.progress), Status.CONVERGED),
            (wanted, Status.STALLED),
            otherwise=ending.status,
        )
        ending = ending._replace(
            best=_unscored(best, goes_on),
            start=ending.start._replace(x=jnp.where(found.has_moved, found.x, ending.start.x)),
            progress=mark_runoff(ending.progress, found.runs_off),
            counts=ending.counts
            + tally(value_evals=found.evaluations, grad_evals=found.evaluations),
            status=status,
            audits=ending.audits + wanted,
        )
        return _balanced(ending, goes_on, goes_on)


def _pause(run: Run) -> Start:
    """Where to go on from: the barrier's iterate if it was cut short, and otherwise the best."""
    course: Course = run.standard
    (x, _, _, iterate), units, best = run.point, course.units, course.best
    is_barrier = (course.phase != LANDING) & (run.status == int(Status.MAX_STEPS))
    y = jnp.where(is_barrier, iterate.y * units.multipliers, best.local.multipliers)
    mu = jnp.where(is_barrier, jnp.maximum(course.mu, jnp.finfo(x.dtype).tiny), 0)
    return Start(jnp.where(is_barrier, x, best.x), y, units, mu, run.radius, course.crawl)


def _balanced(ending: Ending, wanted: Array, lands: Array) -> Ending:
    """Ask for another pass, which measures its units anew and balances the variables."""
    wanted &= ending.balances < _BALANCES
    start, zero = ending.start, jnp.zeros_like(ending.start.mu)
    again = start._replace(
        units=start.units._replace(value=zero), mu=jnp.where(lands, zero, jnp.inf), radius=zero
    )
    return ending._replace(
        best=_unscored(ending.best, wanted & lands),
        start=tree.where(wanted, again, start),
        status=jnp.where(wanted, RUNNING, ending.status),
        balances=ending.balances + wanted,
        is_balancing=ending.is_balancing | wanted,
    )


def _unscored(best: Point, wanted: Array) -> Point:
    """So that the next pass replaces it."""
    score = jnp.where(wanted, jnp.inf, best.local.score)
    return best._replace(local=best.local._replace(score=score))


def _unjudged(multipliers: Array) -> Errors:
    return Errors(multipliers, *[jnp.full((), jnp.inf, multipliers.dtype)] * 7)


def _pushed(program: Program, start: Start, part: Array) -> Array:
    """x, at least this part of its size or of its range from each bound."""
    if program.box is None:
        return start.x
    lower, upper = program.on_variables(program.box)
    sizes = jnp.maximum(jnp.abs(program.box), jnp.tile(step_units(program, start.units), 2))
    margins = jnp.where(
        jnp.isfinite(program.box), part * jnp.minimum(sizes, jnp.tile(upper - lower, 2)), 0
    )
    return jnp.clip(start.x, lower + margins[: program.size], upper - margins[program.size :])

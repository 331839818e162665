"""A whole interior solve: starting the loop, and starting it again where its end leaves doubt.

That is so after a warm start that has failed, at a point that seems infeasible, and where the
optimality test finds a lower point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import tree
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
from ..box import Box
from ..multipliers.audit import Auditor
from ..multipliers.optimality import Judge, Units
from .forms import Form
from .funnel import Funnel, SearchRule
from .iterate import BARRIER, LANDING, Course, Errors, Iterate, Landing, Restoration, step_units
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
    progress: Progress
    history: History | None
    counts: Array
    status: Array
    kicks: Array
    audits: Array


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
            start_progress(zero, zero, size),
            self.watch.blank(blank),
            tally(steps=0),
            count(RUNNING),
            count(),
            count(),
        )
        return lax.while_loop(
            lambda last: last.status == RUNNING, lambda last: self._advance(last, x, valid), first
        )

    def _loop(self) -> Loop[NewtonSteps]:
        program, (gtol, max_steps) = self.program, self.limits
        return Loop(
            program.objective,
            _Interior(),
            NewtonSteps(program, self.form),
            Funnel(),
            SearchRule(measures_first=False),
            Phases(program.objective, max_steps, _PATIENCE, program, gtol),
            NoEscape(),
            keeps_model=True,
            watch=self.watch,
        )

    def _advance(self, last: Ending, first_x: Array, valid: Array) -> Ending:
        run = self._loop().finish(self._begin(last, valid))
        course: Course = run.standard
        x, iterate, units = run.point.x, run.point.local, course.units
        is_barrier = (course.phase != LANDING) & (run.status == int(Status.MAX_STEPS))
        y = jnp.where(is_barrier, iterate.y * units.multipliers, course.best.local.multipliers)
        mu = jnp.where(is_barrier, jnp.maximum(course.mu, jnp.finfo(x.dtype).tiny), 0)
        start = Start(
            jnp.where(is_barrier, x, course.best.x), y, units, mu, run.radius, course.crawl
        )
        start = tree.where(course.is_new, last.start, start)

        has_failed, is_suspect = run.status == MOVED, run.status == int(Status.INFEASIBLE)
        kicks = is_suspect & (last.kicks < _KICKS)
        sizes = jnp.maximum(jnp.abs(x), step_units(self.program, units))
        kick = _KICK * (1 - 2 * last.kicks).astype(x.dtype) * sizes * tree.scrambled_like(x)
        kicked = cold_start(self.program, x + kick)._replace(units=units)
        returned = last.start._replace(units=units, mu=jnp.full_like(mu, _RETURN_MU))
        start = tree.where(has_failed, returned, tree.where(kicks, kicked, start))
        nearest = run.point._replace(local=iterate.errors._replace(multipliers=0 * y))
        ending = last._replace(
            best=tree.where(is_suspect, nearest, course.best),
            start=start,
            progress=run.progress,
            history=run.history,
            counts=run.counts,
            status=jnp.where(has_failed | kicks, RUNNING, run.status),
            kicks=last.kicks + kicks,
        )
        return ending if self.limits.gtol is not None else self._audited(ending, course, first_x)

    def _begin(self, last: Ending, valid: Array) -> Run:
        program, start, objective = self.program, last.start, self.program.objective
        is_warm, lands = start.mu < jnp.inf, start.mu == 0
        x = _pushed(program, start, jnp.minimum(PUSH, 0.1 * start.mu))
        point, c = objective.evaluate(jnp.where(valid, x, start.x)), program.constraints.function(x)
        is_finite = jnp.isfinite(point.value + jnp.sum(c) + jnp.sum(0 * x * point.grad))
        zero, no, is_side = jnp.zeros_like(start.mu), jnp.zeros((), bool), program.is_side()
        ones, errors = jnp.ones(is_side.shape, x.dtype), _unjudged(start.multipliers)
        iterate = Iterate(c, start.multipliers, ones, ones, 0 * x, 0 * c, is_side, errors)
        is_first = last.counts[1] == 0
        best = tree.where(is_first, point._replace(local=errors), last.best)
        point = point._replace(local=iterate)
        course = Course(
            phase=jnp.where(lands, count(LANDING), count(BARRIER)),
            units=start.units,
            box=program.box,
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
            landing=Landing(
                count(), zero, zero + _FIRST_LANDING, zero + program.eps**0.25, point, ~lands
            ),
            restoration=Restoration(zero + 1, zero, zero),
            best=best,
        )
        size = jnp.maximum(tree.max_abs(objective.in_model_units(x)), start.units.length)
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
        """The default optimality test decides, since Newton's step is blind to a deep valley."""
        program, best, eps = self.program, ending.best, self.program.eps
        is_candidate = (ending.status == int(Status.STALLED)) & is_near(best.local, eps)
        wanted = is_candidate | (ending.status == int(Status.CONVERGED))
        box = None if course.box is None else Box(*program.on_variables(course.box))
        judge = Judge(program.objective, program.constraints, box, None)
        extent = jnp.maximum(ending.progress.extent, course.units.length)
        effort = ending.counts[2] + ending.counts[3]
        # A penalty in the units of a steep start would drown what is left of the objective.
        units = course.units
        work = jnp.sum(jnp.abs(best.local.multipliers) * units.constraints) * extent / units.length
        size = jnp.fmin(jnp.abs(best.value) + work, units.value)
        has_vanished = jnp.abs(best.value) <= eps**2 * jnp.abs(ending.progress.first_value)
        units = units._replace(value=jnp.where(has_vanished, units.value, size))
        auditor = Auditor(judge, units, first_x, extent, None, effort)
        # In float32 a stiffer one would look like a valley that is too deep to judge.
        softness, no = jnp.full_like(extent, max(eps**0.4, 2e5 * eps)), jnp.zeros((), bool)
        audit = auditor.descend(
            best._replace(local=None), best.local.multipliers, softness, no, wanted
        )
        found = audit.last
        has_moved = wanted & (audit.fall > eps**0.5) & ~found.runs_off
        # What looked like a tail may be a valley, so it is followed, but is never a success.
        is_lowest = found.is_lowest & ~has_run_off(ending.progress)
        status = first_status(
            (has_moved & (ending.audits < _MAX_AUDITS), RUNNING),
            (wanted & is_lowest & ~found.runs_off & ~has_moved, Status.CONVERGED),
            (wanted, Status.STALLED),
            otherwise=ending.status,
        )
        evaluations = wanted * audit.evaluations
        return ending._replace(
            best=best._replace(
                local=tree.where(
                    status == RUNNING,
                    best.local._replace(score=jnp.where(has_moved, jnp.inf, best.local.score)),
                    best.local,
                )
            ),
            start=ending.start._replace(x=jnp.where(has_moved, found.point.x, ending.start.x)),
            progress=mark_runoff(ending.progress, wanted & found.runs_off),
            counts=ending.counts + tally(value_evals=evaluations, grad_evals=evaluations),
            status=status,
            audits=ending.audits + wanted,
        )


def _unjudged(multipliers: Array) -> Errors:
    return Errors(multipliers, *[jnp.full((), jnp.inf, multipliers.dtype)] * 5)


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

"""One pass of the interior method, as the loop sees it: a Newton direction, and tries along it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.control import count, when
from ..._linalg.precision import FINE
from ..._loop.loop import AbstractSearch
from ..._loop.trust_region import Limits
from ..._loop.watch import Log, Row, Watch
from ..._results.status import RUNNING, Status, first_status
from . import barrier, evidence, funnel, polish, restoration, verdict
from .iterate import RESTORATION, Ending, Run, residual
from .newton.directions import Aim, Direction, find_direction, right_side
from .newton.forms import Form
from .newton.model import build_model
from .newton.shift import find_shift
from .program import Program
from .trial import Step, Trial, take_step

_MAX_TRIES, _MAX_TRIES_IF_INFEASIBLE = 30, 10
"""Where a restoration can take over, a step that rounding alone would accept is no use."""
_FIRST_CHECK, _SLOW = 4, 32
"""A pass checks its units each time that its steps have doubled. From the first number on it asks
whether its directions miss the equalities, and from the second whether x is skewed."""


class _Model(NamedTuple):
    before: Run
    """As it was before the model was built."""
    step: Step


class _Tries(NamedTuple):
    last: Trial
    accepted: Array
    number: Array
    goes_on: Array
    """Whether the step is to be shortened."""
    repeats: Array
    """The tries that an earlier call has made. They are made again, but are no new steps."""
    box: Array | None
    log: Log


@dataclasses.dataclass(frozen=True)
class InteriorSearch(AbstractSearch[Run, _Model, _Tries]):
    program: Program
    form: Form
    limits: Limits
    """In the user's units."""
    watch: Watch
    may_rescale: Array
    """Whether another pass could take over, in other units."""
    is_unscaled: Array
    """Whether none has yet."""

    def goes_on(self, state: Run) -> Array:
        return (state.status == RUNNING) & state.log.has_steps(self.limits.max_steps)

    def build(self, state: Run) -> tuple[_Model, _Tries]:
        model, run = build_model(self.program, self.form, state)
        program, iterate, is_live = model.program, run.iterate, self.goes_on(state)
        # The tangential step is the one that leaves the violation as it is.
        r = residual(program, run.units, iterate, run.mu)
        plain = Aim(run.mu, 0 * iterate.slacks, is_live, iterate.is_active)
        a, b, _ = right_side(model, run, plain, r)
        b = jnp.where(run.phase == RESTORATION, b, (b + r) * ~program.constraints.is_equality)
        shifted = find_shift(model, run, (a, b), is_live)
        first = polish.first_aim(shifted, run)

        def next_aim(predictor: Direction, r: Array) -> Aim:
            aim = barrier.aim_of_corrector(model, run, first, predictor, r)
            return polish.if_due(model, shifted, run, aim, predictor)

        wanted = is_live & shifted.is_definite
        direction, aim = find_direction(model, shifted, run, first, next_aim, wanted)
        step = Step(
            run, model, shifted, aim, direction, residual(program, run.units, iterate, aim.mu)
        )
        radius, zero = run.region.radius / run.units.length, jnp.zeros_like(run.mu)
        longest = jnp.fmin(direction.reach, radius / tree.max_abs(direction.x))
        untried = Trial(iterate, jnp.where(aim.polishes, 1, longest), *[zero] * 5)
        log = run.log.spend(hvp_evals=self.form.products, subproblem_iters=shifted.factors)
        tries = _Tries(untried, ~is_live, count(), is_live, run.tries_made, run.box, log)
        return _Model(state, step), tries

    def wants_try(self, tries: _Tries) -> Array:
        return tries.goes_on & tries.log.has_steps(self.limits.max_steps)

    def attempt(self, model: _Model, tries: _Tries) -> _Tries:
        step, polishes = model.step, model.step.aim.polishes
        trial = take_step(step, jnp.where(tries.number == 0, 1, 0.5) * tries.last.part)
        accepted = jnp.where(polishes, polish.accepts(step, trial), funnel.accepts(step, trial))
        accepted &= trial.is_finite & step.shifted.is_definite
        may_restore = (step.violation > step.rounding) & (step.run.phase != RESTORATION)
        most = jnp.where(may_restore, _MAX_TRIES_IF_INFEASIBLE, _MAX_TRIES)
        can_shorten = (tries.number < most) & (trial.length > self.program.eps)
        is_new = tries.number >= tries.repeats
        log = tries.log.spend(steps=is_new).evaluated()
        if self.watch.is_on:
            row = self._row(step, trial, accepted, tries.number == 0)
            log = self.watch.report(log, row, is_new & self.wants_try(tries))
        return tries._replace(
            last=trial,
            accepted=accepted,
            number=tries.number + 1,
            goes_on=~accepted & ~polishes & step.shifted.is_definite & can_shorten,
            box=self._eased_box(step, trial, tries.box),
            log=log,
        )

    def conclude(self, model: _Model, tries: _Tries) -> Run:
        (before, step), (trial, accepted), polishes = model, tries[:2], model.step.aim.polishes
        searched = barrier.after_search(step, trial, accepted, tries.number == 1)
        searched = searched._replace(funnel=funnel.narrowed(step, trial, accepted))
        run = tree.where(polishes, polish.after_step(step, trial, accepted), searched)
        run = verdict.with_records(run, step, trial, accepted, tries.number)
        status = verdict.status_after(run, step, trial, accepted, self.limits.gtol)
        is_best = (accepted | polishes) & (trial.iterate.errors.score <= run.best.errors.score)
        is_best |= (status == int(Status.CONVERGED)) | (status == int(Status.UNBOUNDED))
        best = tree.where(is_best, trial.iterate.judged, run.best)
        run = run._replace(best=best, box=tries.box, tries_made=count(), status=status)
        run = self._with_ending(run, step, trial, accepted)
        switches = (
            ~polishes & (run.status == RUNNING) & restoration.switches(step, trial, accepted, run)
        )
        run = tree.where(switches, restoration.switched(step.model.program, run), run)
        # If the step limit came in the middle of the search, the next call builds this model again.
        paused = before._replace(tries_made=tries.number)
        return tree.where(tries.goes_on, paused, run)._replace(log=tries.log)

    def _with_ending(self, run: Run, step: Step, trial: Trial, accepted: Array) -> Run:
        """A pass is also given up if its warm start fails, or it is slow and its units suspect."""
        age, last_age, is_running = run.records.age, step.run.records.age, run.status == RUNNING
        # The exclusive or has a bit above those of `last_age` just if `age` has.
        has_passed_power_of_two = (age ^ last_age) > last_age
        checks = is_running & self.may_rescale & has_passed_power_of_two & (age >= _FIRST_CHECK)
        has_failed = is_running & step.aim.polishes & ~accepted & ~run.polish.has_fallback

        def gather(_: Ending) -> Ending:
            is_skewed, is_solved = evidence.is_skewed(step), run.status == int(Status.CONVERGED)
            misses = (
                self.is_unscaled & (run.phase != RESTORATION) & evidence.misses_equalities(step)
            )
            leads_outwards = evidence.leads_outwards(step, trial, run.polish.fallback.point.x)
            needs_proof = self.limits.gtol is None
            is_proven = evidence.is_proven(step, trial, is_solved) if needs_proof else is_solved
            is_first_doubt = self.is_unscaled & ~is_proven
            return Ending(
                is_slow=checks & ~has_failed & (misses | (is_skewed & (age >= _SLOW))),
                is_failed_warm_start=has_failed,
                is_tail=(run.status == int(Status.STALLED)) & leads_outwards,
                is_skewed=is_skewed | (is_first_doubt & evidence.has_stale_units(step)),
                is_dual_infeasible=evidence.is_dual_infeasible(step),
                is_inflated=evidence.is_inflated(step),
                is_proven=is_proven,
                stiffness=step.model.system.stiffness(step.shifted.factored),
            )

        ending = when(checks | has_failed | ~is_running, gather, run.ending)
        status = first_status((ending.is_slow | has_failed, Status.STALLED), otherwise=run.status)
        return run._replace(ending=ending, status=status)

    def _eased_box(self, step: Step, trial: Trial, box: Array | None) -> Array | None:
        """A bound on which the value or the slope has proved infinite is moved just inside."""
        program, (x, _, grad, _) = self.program, trial.iterate.point
        if box is None or program.box is None:
            return None
        # If only the value is at fault, any variable on a bound may be the cause.
        is_blamed = (~jnp.isfinite(grad) | jnp.all(jnp.isfinite(grad))) & ~program.is_fixed()
        is_blamed &= ~jnp.isfinite(trial.iterate.errors.score)
        margin = program.eps ** (2 * FINE) * jnp.tile(step.model.yardsticks.lengths, 2)
        margin = jnp.maximum(margin, 2 * program.eps * jnp.abs(program.box))
        eased = program.box + program.inward(jnp.ones_like(x)) * margin
        return jnp.where(jnp.tile(is_blamed, 2) & (program.distances(x) <= 0), eased, box)

    def _row(self, step: Step, trial: Trial, accepted: Array, is_first: Array) -> Row:
        to_user, run = self.program.objective.to_user, step.run
        (x, value, grad, _), errors = tree.where(accepted, trial.iterate, run.iterate).judged
        kkt = jnp.where(errors.residual < jnp.inf, errors.residual, to_user(tree.max_abs(grad)))
        length = trial.part * tree.max_abs(step.direction.x) * run.units.length
        radius = jnp.where(is_first, run.region.radius, length)
        ratio, factors = funnel.ratio(step, trial), is_first * step.shifted.factors
        return Row(to_user(value), kkt, radius, ratio, accepted, factors, x)

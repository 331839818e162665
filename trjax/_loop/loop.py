"""The one trust-region loop. All that differs between methods is in the parts that it is given."""

import functools
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from .._linalg import loops, tree
from .._linalg.control import count
from .._linalg.lanes import CHUNK, while_in_chunks
from .._models.objective import AbstractObjective
from .._results.status import RUNNING
from .._subproblem.base import Candidate
from .acceptance import Acceptance
from .domain import Domain
from .escape import NoEscape
from .radius import AbstractRadiusRule, in_range
from .state import Run
from .steps import AbstractSteps
from .stopping import AbstractStopping, Origin
from .watch import Watch

Steps = TypeVar("Steps", bound=AbstractSteps)


class Loop(NamedTuple, Generic[Steps]):
    objective: AbstractObjective
    domain: Domain
    steps: Steps
    acceptance: Acceptance
    radius_rule: AbstractRadiusRule
    stopping: AbstractStopping
    escape: NoEscape
    keeps_model: bool
    """Whether a model outlives a rejected step, which then repeats neither it nor `prepare`."""
    watch: Watch

    def finish(self, run: Run, origin: Origin | None = None, *, once: bool = False) -> Run:
        """Take steps until the run ends, or with `once` until one is accepted."""
        stopping, looks = self.stopping, self.escape.looks()

        def goes_on(run: Run) -> Array:
            # A settled run gets its look for negative curvature even with no steps left.
            has_work = jnp.where(stopping.is_settled(run), looks, stopping.has_steps(run))
            pauses = stopping.is_slow(run) | stopping.is_unbounded(run) | (run.accepted & once)
            return (run.status == RUNNING) & has_work & ~pauses

        origin = origin or Origin(run.point.x, run.progress.extent, count())
        run = while_in_chunks(goes_on, self.advance, run, CHUNK)
        return stopping.conclude(run, self.domain, origin, stopping.is_settled(run) & (not looks))

    def advance(self, run: Run) -> Run:
        """Build the model at the current point, and try steps on it."""
        stopping, escape = self.stopping, self.escape
        run, stepper = self.steps.build(run, stopping)
        run = self.radius_rule.ensure(run, stepper, self.objective.in_model_units(run.point.x))
        run, found = escape.look(run, stepper, stopping)

        def try_step(carry: tuple[Run, Array]) -> tuple[Run, Array]:
            run, step = self.steps.propose(carry[0], stepper, found.way_out)
            run = self._report(carry[0], self._try(run, step), step, may_try(carry))
            run = escape.after_try(run, step, found, stopping)
            has_settled = ~found.was_settled & stopping.is_settled(run)
            return run, (run.status == RUNNING) & self.acceptance.retries(run) & ~has_settled

        def may_try(carry: tuple[Run, Array]) -> Array:
            return carry[1] & stopping.has_steps(carry[0]) & ~stopping.is_slow(carry[0])

        first = (run, run.status == RUNNING)
        run, _ = loops.while_loop(may_try, try_step, first) if self.keeps_model else try_step(first)
        return escape.after_model(run, found)

    def _try(self, run: Run, step: Candidate) -> Run:
        """Evaluate the step, move if it is accepted, and let every part learn from it."""
        objective, x = self.objective, run.point.x
        test = functools.partial(self.acceptance.test, objective, self.domain, run)
        tried = self.radius_rule.attempt(test, step, run, objective.rescale(run.point.grad))
        outcome, accepted = tried.outcome, tried.outcome.accepted
        is_spoilt = jnp.isnan(outcome.reduction)
        caution, is_trap = self.domain.next_caution(
            run.caution, x, outcome.point, accepted, is_spoilt
        )
        domain = self.domain.near(objective, outcome.point.x, caution, run.progress.extent)
        grad_norm, slope = domain.grad_norms(objective, outcome.point)
        moved = run._replace(point=outcome.point, grad_norm=grad_norm, slope=slope)
        after = tree.where(accepted, moved, run)._replace(
            memory=self.steps.learn(run, tried, slope),
            standard=self.acceptance.remember(run, outcome),
            caution=caution,
            # The radius isn't to blame for a point on a bound where the slope is infinite.
            radius=in_range(jnp.where(is_trap, run.radius, tried.radius)),
            ratio=outcome.ratio,
            accepted=accepted,
        )
        after = after if tried.stretch is None else after.noting(stretch=tried.stretch)
        after = self.stopping.record(run, after, tried.step, outcome.size)
        return after.spend(steps=1, value_evals=tried.evaluations, grad_evals=tried.evaluations)

    def _report(self, before: Run, run: Run, step: Candidate, is_wanted: Array) -> Run:
        is_done = self.stopping.is_settled(before) & (not self.escape.looks())
        row = run.row(self.objective, before.radius, step.iterations)
        return run.reported(self.watch, row, is_wanted & ~is_done)

"""When a solve ends, and whether it succeeded.

With `gtol`, success is the gradient test alone. Without it, a solve runs until rounding ends its
progress, and is then reviewed. Running out of progress is never success in itself.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._defaults.sizes import SWEEP_SIZE
from .._linalg import tree
from .._linalg.control import count
from .._linalg.lanes import CHUNK, in_chunks
from .._linalg.tree import Vector
from .._models.objective import AbstractObjective
from .._results.status import MOVED, RUNNING, Status, first_status
from .._subproblem.base import Candidate
from . import progress as records
from .domain import Domain
from .review.site import Site
from .review.verdict import Past, review
from .state import Run

FIRST_FORCING, _TIGHTEST_FORCING, _LOOSEST_FORCING = 0.1, 0.01, 0.5
_NO_FORCING = 2
"""A relative residual that any solver has met before it starts."""
_TOLERANCE_MARGIN = 0.1
"""A subproblem is solved to this part of the reduction that `gtol` still needs."""
_UNFELT = 1e-3
"""A step that promises less than this part of the value's rounding unit can't have lowered it."""
_SLOW_STEPS, _SLOW_STEPS_PER_VARIABLE = 100, 10
"""So many steps without an end cost far more than a review, which may cut the rest short."""


class Limits(NamedTuple):
    gtol: Array | None
    max_steps: Array


class Origin(NamedTuple):
    """What the review needs to know of the passes before this one."""

    x: Vector
    extent: Array
    descents: Array


@dataclasses.dataclass(frozen=True)
class AbstractStopping(abc.ABC):
    objective: AbstractObjective
    max_steps: Array
    patience: int

    @abc.abstractmethod
    def tolerance(self) -> tree.Scalar:
        """The gradient at which the solve is settled."""

    @abc.abstractmethod
    def is_negligible(self, run: Run, step: Candidate, x: Vector) -> Array: ...

    @abc.abstractmethod
    def confirm(self, run: Run, domain: Domain, origin: Origin) -> Run:
        """Turn `STALLED` into `CONVERGED` if the optimality test holds."""

    def is_slow(self, run: Run) -> Array:
        """Whether to pause for `confirm`, though progress hasn't ended."""
        return jnp.zeros((), bool)

    def is_exact(self, run: Run, step: Candidate) -> Array:
        """Whether a step that is negligible needs no second one to confirm it."""
        return jnp.zeros((), bool)

    def credible_value(self, run: Run, step: Candidate) -> Array:
        """The value after the step, as far as it may count as progress."""
        return run.point.value

    def has_steps(self, run: Run) -> Array:
        return run.stats().steps < self.max_steps

    def is_settled(self, run: Run) -> Array:
        is_exhausted = records.is_exhausted(run.progress, self.patience)
        return (run.grad_norm <= self.tolerance()) | is_exhausted

    def is_unbounded(self, run: Run) -> Array:
        return records.is_unbounded(run.progress, run.point.value, run.slope, self.objective.eps)

    def tolerated(self, run: Run) -> Array:
        """The slope that counts as none at a settled point."""
        return jnp.maximum(run.slope, self.tolerance())

    def forcing(self, run: Run) -> Array:
        """The relative residual to ask of the next subproblem."""
        enough = jnp.fmin(_TOLERANCE_MARGIN * (self.tolerance() / run.grad_norm), _LOOSEST_FORCING)
        # Under `vmap` a finished lane still runs, and must not hold up the others' solvers.
        needs_step = (run.status == RUNNING) & self.has_steps(run) & ~self.is_settled(run)
        return jnp.where(needs_step, jnp.maximum(run.forcing, enough), _NO_FORCING)

    def record(self, before: Run, run: Run, step: Candidate, size: Array) -> Run:
        """`run` has just taken or refused the step, whose end has this max norm."""
        x, eps = self.objective.in_model_units(run.point.x), self.objective.eps
        # A model that has overflowed gives NaN for every radius, down to the least.
        has_collapsed = run.radius <= jnp.finfo(run.radius.dtype).tiny
        progress = records.record_step(
            run.progress,
            value=self.credible_value(run, step),
            slope=run.slope,
            radius=run.radius,
            size=jnp.where(run.accepted, size, 0),
            accepted=run.accepted,
            negligible=self.is_negligible(run, step, x) | has_collapsed,
            is_exact=self.is_exact(run, step),
            strides=records.is_stride(
                run.progress, step.p, x, run.point.value, -step.value, run.ratio, eps
            ),
            patience=self.patience,
            eps=eps,
        )
        # Eisenstat and Walker (1996), choice 2. An idle step may have been solved too loosely.
        forcing = jnp.clip(0.9 * run.slope / before.slope, _TIGHTEST_FORCING, FIRST_FORCING)
        forcing = jnp.where(progress.idle > 0, _TIGHTEST_FORCING * run.forcing, forcing)
        return run._replace(
            progress=progress, forcing=jnp.where(run.accepted, forcing, run.forcing)
        )

    def conclude(self, run: Run, domain: Domain, origin: Origin, has_ended: Array) -> Run:
        """The status of a run that has left the loop. It is stalled until the test says more."""
        status = first_status(
            (self.is_unbounded(run), Status.UNBOUNDED),
            (has_ended, Status.STALLED),
            (self.is_slow(run) & self.has_steps(run), RUNNING),
            otherwise=Status.MAX_STEPS,
        )
        status = jnp.where(run.status == RUNNING, status, run.status)
        return self.confirm(run._replace(status=status), domain, origin)

    def _unless_run_away(self, run: Run) -> Array:
        ran_away = records.ran_away(run.progress, run.point.value, run.slope, self.objective.eps)
        is_stalled = run.status == int(Status.STALLED)
        return first_status((is_stalled & ran_away, Status.UNBOUNDED), otherwise=run.status)


@dataclasses.dataclass(frozen=True)
class GradientTolerance(AbstractStopping):
    gtol: Array

    def tolerance(self) -> Array:
        return self.gtol

    def is_negligible(self, run: Run, step: Candidate, x: Vector) -> Array:
        return records.is_negligible(run.progress, step.p, x, 0.0, self.objective.eps)

    def confirm(self, run: Run, domain: Domain, origin: Origin) -> Run:
        passed = (run.status == int(Status.STALLED)) & (run.grad_norm <= self.gtol)
        status = first_status((passed, Status.CONVERGED), otherwise=self._unless_run_away(run))
        return run._replace(status=status)


@dataclasses.dataclass(frozen=True)
class WorkingPrecision(AbstractStopping):
    overshoot: int
    """How many times longer a step is than the error that it leaves, at the least."""
    solves_exactly: bool = False

    def is_exact(self, run: Run, step: Candidate) -> Array:
        # In a narrow valley even a step that x barely feels may lower the value.
        is_unseen = -step.value <= self.objective.eps * jnp.abs(run.point.value)
        return ~step.on_boundary & is_unseen & self.solves_exactly

    def tolerance(self) -> float:
        return 0.0

    def is_negligible(self, run: Run, step: Candidate, x: Vector) -> Array:
        eps, progress = self.objective.eps, run.progress
        # With no floor, entries that tend to 0 would be chased until they underflow.
        is_unfelt = records.is_negligible(progress, step.p, x, eps**0.5, self.overshoot * eps)
        is_creeping = records.is_creeping(progress, run.point.value, step.length, eps)
        return is_unfelt | (run.accepted & is_creeping)

    def credible_value(self, run: Run, step: Candidate) -> Array:
        # A value with more noise than is assumed would otherwise go on setting records by chance.
        is_chance = jnp.abs(step.value) < _UNFELT * self.objective.eps * jnp.abs(run.point.value)
        return jnp.where(is_chance, run.progress.value, run.point.value)

    def is_slow(self, run: Run) -> Array:
        size = tree.size(run.point.x)
        if size > SWEEP_SIZE:
            return super().is_slow(run)
        period = _SLOW_STEPS + _SLOW_STEPS_PER_VARIABLE * size
        return (run.progress.age % period == period - 1) & ~self.is_settled(run)

    def confirm(self, run: Run, domain: Domain, origin: Origin) -> Run:
        """A run for which the review finds a lower point comes back there, as `MOVED`."""
        is_due = (run.status == int(Status.STALLED)) | (run.status == RUNNING)
        return in_chunks(is_due, lambda run: self._review(run, domain, origin), run, CHUNK)

    def _review(self, run: Run, domain: Domain, origin: Origin) -> Run:
        objective, progress, stats = self.objective, run.progress, run.stats()
        status = self._unless_run_away(run)
        has_ended, is_slow = status == int(Status.STALLED), status == RUNNING
        extent = jnp.maximum(origin.extent, progress.extent)
        domain = domain.near(objective, run.point.x, run.caution, extent)
        site = Site.at(objective, domain, run.point, extent, jnp.abs(run.point.value))
        effort = stats.grad_evals + stats.hvp_evals
        past = Past(origin.x, effort, origin.descents, progress.first_value, has_ended)
        found = review(site, past, has_ended | is_slow)

        runs_off = found.runs_off | (has_ended & records.has_run_off(progress))
        moves = found.has_descent & self.has_steps(run)
        status = first_status(
            (runs_off, Status.STALLED),
            (found.passed, Status.CONVERGED),
            (moves, MOVED),
            (found.has_descent, Status.MAX_STEPS),
            otherwise=status,
        )
        point = tree.where(moves, found.point._replace(local=run.point.local), run.point)
        grad_norm, slope = domain.grad_norms(objective, point)
        progress = records.mark_runoff(progress, runs_off)._replace(age=progress.age + is_slow)
        afresh = progress._replace(
            value=point.value,
            slope=slope,
            radius=jnp.zeros_like(slope),
            idle=count(),
            extent=tree.max_abs(objective.in_model_units(point.x)),
            # Beside a new first value this one hasn't vanished, and the loop would creep again.
            first_value=jnp.where(found.is_faint | is_slow, progress.first_value, point.value),
        )
        return run._replace(
            point=point,
            grad_norm=grad_norm,
            slope=slope,
            radius=jnp.where(moves & has_ended, 0, run.radius),
            progress=tree.where(moves, afresh, progress),
            accepted=run.accepted | moves,
            status=status,
        ).spend(value_evals=found.evaluations, grad_evals=found.evaluations, steps=moves)

"""The one trust-region loop.

Each turn of the outer loop builds a model. The inner loop tries radii on that model until a step
is accepted, so a rejected step repeats neither the Hessian nor the solver's preparation.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import tree
from .._linalg.control import count, when
from .._linalg.krylov.curvature import Curvature
from .._linalg.tree import Vector
from .._models.base import AbstractMethod, Model, Trial
from .._models.objective import AbstractObjective, Point
from .._results.status import MOVED, RUNNING, Status, first_status
from .._subproblem.base import AbstractSolver, Candidate
from . import progress as stopping
from . import radius as rules
from . import stretch
from .domain import Domain, Stepper
from .line_search import LineSearchRule
from .review.site import Site
from .review.verdict import SWEEP_SIZE, Past, review
from .state import FORMAT_VERSION, Run, SecondOrder, State, tally
from .trial import Attempt, test_step
from .watch import Row, Watch


class Limits(NamedTuple):
    gtol: Array | None
    max_steps: Array


class Origin(NamedTuple):
    """What the optimality test needs to know of the passes before this one."""

    x: Vector
    extent: Array
    descents: Array


class Loop(NamedTuple):
    objective: AbstractObjective
    domain: Domain
    method: AbstractMethod
    solver: AbstractSolver
    limits: Limits
    line_search: bool
    watch: Watch = Watch()

    def start(self, point: Point, radius: Array | None, valid: Array) -> Run:
        x = point.x
        size = tree.max_abs(self.objective.in_model_units(x))
        grad_norm, slope = self._grad_norms(point, self.domain)
        # The product is NaN unless x and the gradient are finite throughout.
        finite = jnp.isfinite(point.value + tree.dot(tree.scale(0, x), point.grad))
        nan, yes = jnp.full_like(size, jnp.nan), jnp.ones((), bool)
        second_order = SecondOrder(jnp.ones_like(size), count(), jnp.zeros((), bool))
        return Run(
            point=point,
            grad_norm=grad_norm,
            slope=slope,
            radius=jnp.zeros_like(size) if radius is None else radius,
            forcing=jnp.full_like(size, rules.FIRST_FORCING),
            progress=stopping.start_progress(point.value, slope, size),
            memory=self.method.init(self.objective, point),
            warm=self.solver.init(point.grad),
            second_order=second_order if self.method.is_second_order else None,
            history=self.watch.begin(self._row(point, grad_norm, nan, nan, yes, count())),
            ratio=jnp.zeros_like(size),
            accepted=jnp.zeros((), bool),
            caution=self.domain.first_caution(x),
            counts=tally(value_evals=1, grad_evals=1),
            status=first_status(
                (~valid, Status.INVALID_INPUT), (~finite, Status.NONFINITE), otherwise=RUNNING
            ),
        )

    def resume(self, point: Point, state: State, radius: Array | None, valid: Array) -> Run:
        """Go on from `state`. The objective may have changed since, which `point` shows."""
        fresh = self.start(point, radius, valid & (state.version == FORMAT_VERSION))
        eps = self.objective.eps
        same = jnp.abs(fresh.point.value - state.value) <= eps**0.75 * jnp.abs(fresh.point.value)
        exhausted = stopping.is_exhausted(state.progress, self.method.patience())
        # A change can leave the value alone, as when a bound is lifted.
        same &= ~exhausted | (fresh.slope <= 100 * state.progress.slope)
        # The radius of a finished solve reflects rounding, and says nothing about a new problem.
        spent = exhausted & ~same
        return fresh._replace(
            radius=jnp.where(spent, 0, state.radius) if radius is None else radius,
            forcing=jnp.where(same, state.forcing, fresh.forcing),
            progress=tree.where(same, state.progress, fresh.progress),
            memory=self.method.resume(self.objective, fresh.point, state.memory),
            warm=state.warm,
            second_order=tree.where(same, state.second_order, fresh.second_order),
        )

    def restart(self, run: Run) -> Run:
        """A fresh start from the run's point, as part of the same solve."""
        fresh = self.start(self.objective.evaluate(run.point.x), None, jnp.ones((), bool))
        first_value = jnp.where(
            run.progress.first_value == 0, fresh.point.value, run.progress.first_value
        )
        fresh = fresh._replace(progress=fresh.progress._replace(first_value=first_value))
        fresh = fresh._replace(history=run.history, caution=run.caution, counts=run.counts)
        return fresh.spend(value_evals=1, grad_evals=1)

    def finish(
        self, run: Run, *, origin: Origin | None = None, until_accepted: bool = False
    ) -> Run:
        """Given an `origin`, a run that the optimality test has moved comes back as running."""

        def goes_on(run: Run) -> Array:
            # A settled run gets its look for negative curvature even with no steps left.
            has_work = jnp.where(
                self._is_settled(run), self.method.is_second_order, self._has_steps(run)
            )
            has_work &= ~self._is_slow(run) & ~(run.accepted & until_accepted)
            return (run.status == RUNNING) & has_work & ~self._is_unbounded(run)

        run = lax.while_loop(goes_on, self.advance, run)
        if origin is not None:
            return self._judge(run, origin)
        run = self._judge(run, Origin(run.point.x, run.progress.extent, count()))
        return run._replace(status=jnp.where(run.status < 0, int(Status.MAX_STEPS), run.status))

    def advance(self, run: Run) -> Run:
        """Build the model at the current point, and try steps on it until one is accepted."""
        model = self.method.model(self.objective, run.point, run.memory)
        if model.memory is not None:
            run = run._replace(memory=model.memory)
        stepper = self.domain_of(run).stepper(
            self.objective, run.point.x, self.solver, model, self._forcing(run)
        )
        products = model.setup_products + model.counts_products * stepper.setup_products()
        run = self._ensure_radius(run.spend(hvp_evals=products), model, stepper)
        if not self.method.is_second_order:
            return self._try(*self._propose(run, stepper, None))[0]

        settled = self._is_settled(run) & (run.status == RUNNING)
        escape = stepper.escape(self.method, settled, run.effort(), self._tolerated(run))
        leaving = settled & (escape.value < 0)
        run = self._end_or_escape(run, settled, leaving).spend(hvp_evals=escape.products)

        def attempt(carry: tuple[Run, Array]) -> tuple[Run, Array]:
            run, step = self._propose(carry[0], stepper, escape)
            run, accepted = self._try(run, step)
            # An escape is given up once its slope is no more than the gradient already tolerated.
            is_slight = (-escape.value * run.radius <= self._tolerated(run)) | ~(step.value < 0)
            futile = settled & ~accepted & is_slight
            run = run._replace(status=jnp.where(futile, int(Status.STALLED), run.status))
            return run, accepted | futile | (~settled & self._is_settled(run))

        def may_try(carry: tuple[Run, Array]) -> Array:
            return ~carry[1] & self._has_steps(carry[0]) & ~self._is_slow(carry[0])

        run, _ = lax.while_loop(may_try, attempt, (run, run.status != RUNNING))
        return run.noting(is_escaping=leaving & ~run.accepted)

    def _ensure_radius(self, run: Run, model: Model, stepper: Stepper) -> Run:
        unset, progress = run.radius == 0, run.progress

        def choose(_: object) -> tuple[Array, Array]:
            length = tree.nonzero(progress.extent)
            if self.method.knows_curvature:
                length = stepper.first_length(self.objective.in_model_units(run.point.x))
            return length * stepper.region_unit(), length

        radius, length = when(unset, choose, (run.radius, run.radius))
        first_length = jnp.maximum(progress.first_length, jnp.where(progress.age == 0, length, 0))
        run = run._replace(radius=radius, progress=progress._replace(first_length=first_length))
        return run.spend(hvp_evals=unset & model.counts_products)

    def _end_or_escape(self, run: Run, settled: Array, leaving: Array) -> Run:
        """End a settled run, unless there is a direction in which to leave."""
        assert run.second_order is not None
        status = first_status(
            (settled & ~leaving, Status.STALLED),
            (~self._has_steps(run), Status.MAX_STEPS),
            otherwise=run.status,
        )
        # The radius may have collapsed on the way here, and too large a one costs little.
        roomy = jnp.maximum(jnp.maximum(run.radius, run.progress.extent), 1)
        radius = jnp.where(leaving & ~run.second_order.is_escaping, roomy, run.radius)
        return run._replace(radius=radius, status=status, accepted=run.accepted & ~leaving)

    def _propose(
        self, run: Run, stepper: Stepper, escape: Curvature | None
    ) -> tuple[Run, Candidate]:
        if run.caution is not None:
            stepper = stepper.stopping_short(run.caution)
        step, warm = stepper.propose(run.radius, run.warm, escape)
        products = step.products * stepper.model.counts_products
        run = run._replace(warm=warm).spend(subproblem_iters=step.iterations, hvp_evals=products)
        return run, step

    def _try(self, run: Run, step: Candidate) -> tuple[Run, Array]:
        run, attempt = self._attempt(run, step)
        step, outcome, accepted, radius, evaluations = attempt
        if run.caution is not None:
            # The radius isn't to blame for a point on a bound where the slope is infinite.
            caution, is_trap = self.domain.next_caution(
                run.caution, run.point.x, outcome.point, accepted, jnp.isnan(outcome.reduction)
            )
            run, radius = run._replace(caution=caution), jnp.where(is_trap, run.radius, radius)
        domain = self.domain_of(run._replace(point=outcome.point))
        grad_norm, slope = self._grad_norms(outcome.point, domain)
        moved = run._replace(point=outcome.point, grad_norm=grad_norm, slope=slope)
        moved = tree.where(accepted, moved, run)._replace(
            memory=self.method.learn(run.memory, self._lesson(run, attempt, slope)),
            radius=rules.in_range(radius),
            ratio=outcome.ratio,
            accepted=accepted,
        )
        progress = self._record(moved, step, jnp.where(accepted, outcome.size, 0), accepted)
        forcing = rules.next_forcing(run.forcing, run.slope, slope, progress.idle)
        facts = (moved.grad_norm, run.radius, outcome.ratio, accepted, step.iterations)
        row = self._row(moved.point, *facts)
        moved = moved._replace(
            progress=progress,
            forcing=jnp.where(accepted, forcing, run.forcing),
            history=self.watch.note(run.history, row),
        )
        return moved.spend(steps=1, value_evals=evaluations, grad_evals=evaluations), accepted

    def _attempt(self, run: Run, step: Candidate) -> tuple[Run, Attempt]:
        """The verdict of the radius rule that suits this solve."""
        test = functools.partial(test_step, self.objective, self.domain, run.point, run.progress)
        if self.line_search:
            rule = LineSearchRule(self.objective.rescale(run.point.grad))
        elif run.second_order is not None and self.domain.is_whole:
            attempt, factor = stretch.attempt(test, step, run.radius, run.second_order.stretch)
            return run.noting(stretch=factor), attempt
        elif self.method.knows_curvature:
            rule = rules.FOR_TRUE_HESSIANS
        else:
            rule = rules.FOR_SECANT_MODELS
        return run, rule.attempt(test, step, run.radius)

    def _lesson(self, run: Run, attempt: Attempt, new_slope: Array) -> Trial:
        outcome, is_whole = attempt.outcome, self.domain.is_whole
        grad, new_grad = map(self.objective.rescale, (run.point.grad, outcome.point.grad))
        return Trial(
            step=attempt.step,
            x=run.point.x,
            new_x=outcome.point.x,
            grad=grad,
            new_grad=new_grad,
            grad_size=run.slope if is_whole else tree.nonzero(tree.max_abs(grad)),
            new_grad_size=new_slope if is_whole else tree.max_abs(new_grad),
            slope_change=outcome.change.new_slope - outcome.change.slope,
            cubic_term=outcome.reduction - outcome.change.integrated(),
            ratio=jnp.where(attempt.accepted, 1, outcome.ratio),
            accepted=attempt.accepted,
        )

    def _record(self, run: Run, step: Candidate, size: Array, accepted: Array) -> stopping.Progress:
        eps, x = self.objective.eps, self.objective.in_model_units(run.point.x)
        floor, resolution = 0.0, eps
        if self.limits.gtol is None:
            # With no tolerance to meet, entries that tend to 0 would be chased until they
            # underflow. And a true curvature leaves an error well below the last step.
            floor, resolution = eps**0.5, eps * (16 if self.method.knows_curvature else 1)
        negligible = stopping.is_negligible(run.progress, step.p, step.length, x, floor, resolution)
        if self.limits.gtol is None:
            negligible |= accepted & stopping.is_creeping(
                run.progress, run.point.value, step.length, eps
            )
        return stopping.record_step(
            run.progress,
            value=run.point.value,
            slope=run.slope,
            radius=run.radius,
            size=size,
            accepted=accepted,
            negligible=negligible,
            patience=self.method.patience(),
            eps=eps,
        )

    def _judge(self, run: Run, origin: Origin) -> Run:
        """Every run that ends by itself is stalled, until it passes the optimality test."""
        status = first_status(
            (self._is_unbounded(run), Status.UNBOUNDED),
            (self._is_settled(run) & (not self.method.is_second_order), Status.STALLED),
            otherwise=Status.MAX_STEPS,
        )
        status = jnp.where(
            self._is_slow(run) & (status == int(Status.MAX_STEPS)) & self._has_steps(run),
            RUNNING,
            status,
        )
        run = run._replace(status=jnp.where(run.status == RUNNING, status, run.status))
        ended = run.status == int(Status.STALLED)
        ran_away = stopping.ran_away(run.progress, run.point.value, run.slope, self.objective.eps)
        status = first_status((ended & ran_away, Status.UNBOUNDED), otherwise=run.status)
        if self.limits.gtol is None:
            return self._review(run._replace(status=status), origin, ended & ~ran_away)
        passed = ended & (run.grad_norm <= self.limits.gtol)
        return run._replace(status=first_status((passed, Status.CONVERGED), otherwise=status))

    def _review(self, run: Run, origin: Origin, ended: Array) -> Run:
        is_slow = run.status == RUNNING
        extent, stats = jnp.maximum(origin.extent, run.progress.extent), run.stats()
        domain = self.domain.near(self.objective, run.point.x, run.caution, extent)
        site = Site.at(self.objective, domain, run.point, extent, jnp.abs(run.point.value))
        effort = stats.grad_evals + stats.hvp_evals
        has_vanished = stopping.has_vanished(run.progress, self.objective.eps)
        found = review(
            site, Past(origin.x, effort, origin.descents, has_vanished, ended), ended | is_slow
        )
        runs_off = found.runs_off | (ended & stopping.has_run_off(run.progress))
        moves = found.has_descent & self._has_steps(run)
        status = first_status(
            (found.passed & ~runs_off, Status.CONVERGED),
            (found.has_descent, Status.MAX_STEPS),
            otherwise=run.status,
        )
        progress = stopping.mark_runoff(run.progress, runs_off)
        run = run._replace(status=status, progress=progress._replace(age=progress.age + is_slow))
        run = run.spend(value_evals=found.evaluations, grad_evals=found.evaluations, steps=moves)

        point = found.point._replace(local=run.point.local)
        grad_norm, slope = self._grad_norms(point, domain)
        one, yes = jnp.ones_like(slope), jnp.ones((), bool)
        moved = run._replace(
            point=point,
            grad_norm=grad_norm,
            slope=slope,
            radius=jnp.zeros_like(slope),
            progress=stopping.start_progress(point.value, slope, extent)._replace(
                first_value=jnp.where(found.is_faint, run.progress.first_value, point.value)
            ),
            accepted=yes,
            status=count(MOVED),
        )
        row = self._row(point, grad_norm, run.radius, one, yes, count())
        history = when(moves, lambda history: self.watch.note(history, row), run.history)
        return tree.where(moves, moved, run)._replace(history=history)

    def domain_of(self, run: Run) -> Domain:
        return self.domain.near(self.objective, run.point.x, run.caution, run.progress.extent)

    def _row(self, point: Point, grad_norm: Array, *facts: Array) -> Row:
        return Row(*self.objective.to_user((point.value, grad_norm)), *facts, point.x)

    def _is_slow(self, run: Run) -> Array:
        size = tree.size(run.point.x)
        if self.limits.gtol is not None or size > SWEEP_SIZE:
            return jnp.zeros((), bool)
        period = 100 + 10 * size
        return (run.progress.age % period == period - 1) & ~self._is_settled(run)

    def _has_steps(self, run: Run) -> Array:
        return run.stats().steps < self.limits.max_steps

    def _is_unbounded(self, run: Run) -> Array:
        return stopping.is_unbounded(run.progress, run.point.value, run.slope, self.objective.eps)

    def _is_settled(self, run: Run) -> Array:
        gtol = 0 if self.limits.gtol is None else self.limits.gtol
        return (run.grad_norm <= gtol) | stopping.is_exhausted(run.progress, self.method.patience())

    def _tolerated(self, run: Run) -> Array:
        return run.slope if self.limits.gtol is None else jnp.maximum(run.slope, self.limits.gtol)

    def _forcing(self, run: Run) -> Array:
        forcing = run.forcing
        if self.limits.gtol is not None:
            forcing = rules.sufficient_forcing(forcing, self.limits.gtol / run.grad_norm)
        # Under `vmap` a finished lane still runs, and must not hold up the others' solvers.
        needs_step = (run.status == RUNNING) & self._has_steps(run) & ~self._is_settled(run)
        return jnp.where(needs_step, forcing, 2)

    def _grad_norms(self, point: Point, domain: Domain) -> tuple[Array, Array]:
        """The projected gradient's max norm, in the user's units and in the model's."""
        grad = domain.reduce(point.x, point.grad)
        return tree.max_abs(grad), tree.max_abs(self.objective.rescale(grad))

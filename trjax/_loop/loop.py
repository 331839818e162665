"""The one trust-region loop.

Each turn of the outer loop builds a model. The inner loop tries radii on that model until a step
is accepted, so a rejected step repeats neither the Hessian nor the solver's preparation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import tree
from .._linalg.control import count, when
from .._linalg.curvature import Curvature
from .._linalg.tree import Vector
from .._models.base import AbstractMethod, Model, Trial
from .._models.objective import Objective, Point
from .._status import RUNNING, Status, first_status
from .._subproblem.base import AbstractSolver, Candidate, Subproblem, along_line
from . import radius as rules
from . import stopping
from .ratio import Change, reduction_ratio
from .state import FORMAT_VERSION, State, Stats, tally


class Limits(NamedTuple):
    gtol: Array | None
    max_steps: Array


class Run(NamedTuple):
    """A solve in progress."""

    point: Point
    grad_norm: Array
    slope: Array
    """The gradient's max norm in the model's units."""
    radius: Array
    """0 until the first model has suggested one."""
    forcing: Array
    progress: stopping.Progress
    memory: Any
    warm: Any
    counts: Array
    status: Array

    def state(self) -> State:
        x, value, _ = self.point
        kept = (self.radius, self.forcing, self.progress, self.memory, self.warm)
        return State(count(FORMAT_VERSION), x, value, *kept)

    def stats(self) -> Stats:
        return Stats(*self.counts)

    def spend(self, **work: Array | int) -> "Run":
        return self._replace(counts=self.counts + tally(**work))


class Loop(NamedTuple):
    objective: Objective
    method: AbstractMethod
    solver: AbstractSolver
    limits: Limits

    def start(self, x: Vector, radius: Array | None, valid: Array) -> Run:
        point = self.objective.evaluate(x)
        grad_norm, slope, size = self._norms(point)
        # The product is NaN unless x and the gradient are finite throughout.
        finite = jnp.isfinite(point.value + tree.dot(tree.scale(0, x), point.grad))
        return Run(
            point=point,
            grad_norm=grad_norm,
            slope=slope,
            radius=jnp.zeros_like(size) if radius is None else radius,
            forcing=jnp.full_like(size, rules.FIRST_FORCING),
            progress=stopping.start_progress(point.value, slope, size),
            memory=self.method.init(self.objective, point),
            warm=self.solver.init(point.grad),
            counts=tally(value_evals=1, grad_evals=1),
            status=first_status(
                (~valid, Status.INVALID_INPUT), (~finite, Status.NONFINITE), otherwise=RUNNING
            ),
        )

    def resume(self, state: State, radius: Array | None, valid: Array) -> Run:
        """Go on from `state`. The objective may have changed since, so it is evaluated afresh."""
        fresh = self.start(state.x, radius, valid & (state.version == FORMAT_VERSION))
        eps = self.objective.eps
        same = jnp.abs(fresh.point.value - state.value) <= eps**0.75 * jnp.abs(state.value)
        # The radius of a finished solve reflects rounding, and says nothing about a new problem.
        spent = stopping.is_exhausted(state.progress, self.method.patience()) & ~same
        return fresh._replace(
            radius=jnp.where(spent, 0, state.radius) if radius is None else radius,
            forcing=jnp.where(same, state.forcing, fresh.forcing),
            progress=tree.where(same, state.progress, fresh.progress),
            memory=self.method.resume(self.objective, fresh.point, state.memory),
            warm=state.warm,
        )

    def finish(self, run: Run) -> Run:
        def goes_on(run: Run) -> Array:
            # A settled run gets its look for negative curvature even with no steps left.
            has_work = jnp.where(
                self._is_settled(run), self.method.is_second_order, self._has_steps(run)
            )
            return (run.status == RUNNING) & has_work & ~self._is_unbounded(run)

        run = lax.while_loop(goes_on, self.advance, run)
        return self._judge(run)

    def advance(self, run: Run) -> Run:
        """Build the model at the current point, and try steps on it until one is accepted."""
        model = self.method.model(self.objective, run.point, run.memory, run.slope)
        run = self._ensure_radius(run.spend(hvp_evals=model.setup_products), model)
        work = self.solver.prepare(Subproblem(model.hessian, model.grad, self._forcing(run)))
        if not self.method.is_second_order:
            return self._try(*self._propose(run, model, work, None))[0]

        settled = self._is_settled(run)
        escape = self.solver.known_curvature(work) or self.method.negative_curvature(
            model, settled, run.stats().subproblem_iters
        )
        run = self._end_or_escape(run, settled, escape)

        def attempt(carry: tuple[Run, Array]) -> tuple[Run, Array]:
            run, step = self._propose(carry[0], model, work, escape)
            run, accepted = self._try(run, step)
            # An escape is given up once its slope is no more than the gradient already tolerated.
            futile = settled & ~accepted & (-escape.value * run.radius <= self._tolerated(run))
            run = run._replace(status=jnp.where(futile, int(Status.STALLED), run.status))
            return run, accepted | futile | (~settled & self._is_settled(run))

        def may_try(carry: tuple[Run, Array]) -> Array:
            return ~carry[1] & self._has_steps(carry[0])

        return lax.while_loop(may_try, attempt, (run, run.status != RUNNING))[0]

    def _ensure_radius(self, run: Run, model: Model) -> Run:
        unset, progress = run.radius == 0, run.progress
        if self.method.is_second_order:
            radius = when(
                unset, lambda _: rules.first_radius(model, run.slope, progress.extent), run.radius
            )
        else:
            radius = jnp.where(unset, tree.nonzero(progress.extent), run.radius)
        first_length = jnp.maximum(progress.first_length, jnp.where(progress.age == 0, radius, 0))
        run = run._replace(radius=radius, progress=progress._replace(first_length=first_length))
        return run.spend(hvp_evals=unset & model.counts_products)

    def _end_or_escape(self, run: Run, settled: Array, escape: Curvature) -> Run:
        """End a settled run, unless there is a direction in which to leave."""
        leaving = settled & (escape.value < 0)
        status = first_status(
            (settled & ~leaving, Status.STALLED),
            (~self._has_steps(run), Status.MAX_STEPS),
            otherwise=RUNNING,
        )
        # The radius may have collapsed on the way here, and too large a one costs little.
        roomy = jnp.maximum(jnp.maximum(run.radius, run.progress.extent), 1)
        run = run._replace(radius=jnp.where(leaving, roomy, run.radius), status=status)
        return run.spend(hvp_evals=escape.products)

    def _propose(
        self, run: Run, model: Model, work: Any, escape: Curvature | None
    ) -> tuple[Run, Candidate]:
        step, warm = self.solver.solve(work, run.radius, run.warm)
        run = run._replace(warm=warm).spend(
            subproblem_iters=step.iterations, hvp_evals=step.products * model.counts_products
        )
        if escape is None or (self.solver.is_exact and self.solver.needs_matrix):
            return run, step  # The global solution leaves a saddle by itself.
        slope = tree.dot(model.grad, escape.direction)
        way_out = along_line(escape.direction, slope, escape.value, run.radius)
        return run, tree.where(escape.value < 0, way_out, step)

    def _try(self, run: Run, step: Candidate) -> tuple[Run, Array]:
        objective, point, eps = self.objective, run.point, self.objective.eps
        p = objective.rescale(step.p)
        trial = objective.evaluate(tree.add(point.x, p))
        grad_norm, slope, size = self._norms(trial)
        change = Change(
            value=point.value,
            new_value=jnp.where(jnp.isfinite(size), trial.value, jnp.nan),
            slope=tree.dot(point.grad, p),
            new_slope=tree.dot(trial.grad, p),
            predicted=-step.value,
            length=tree.max_abs(step.p),
            extent=run.progress.extent,
        )
        ratio, cubic_term = reduction_ratio(change, eps)
        accepted = ratio > rules.ACCEPTABLE
        moved = run._replace(point=trial, grad_norm=grad_norm, slope=slope)
        moved = tree.where(accepted, moved, run)
        radius = rules.next_radius(run.radius, step.length, ratio, change)
        # With no tolerance to meet, entries that tend to 0 would be chased until they underflow.
        floor = eps**0.5 * run.progress.extent if self.limits.gtol is None else 0
        negligible = stopping.is_negligible(step.p, objective.in_model_units(point.x), floor, eps)
        progress = stopping.record_step(
            run.progress,
            value=moved.point.value,
            grad_norm=moved.slope,
            radius=radius,
            size=jnp.where(accepted, size, 0),
            accepted=accepted,
            negligible=negligible,
            patience=self.method.patience(),
            eps=eps,
        )
        forcing = rules.next_forcing(run.forcing, run.slope, slope, progress.idle)
        grads = objective.rescale(point.grad), objective.rescale(trial.grad)
        lesson = Trial(step, *grads, run.slope, cubic_term, ratio, accepted)
        return moved._replace(
            memory=self.method.learn(run.memory, lesson),
            radius=radius,
            forcing=jnp.where(accepted, forcing, run.forcing),
            progress=progress,
        ).spend(steps=1, value_evals=1, grad_evals=1), accepted

    def _judge(self, run: Run) -> Run:
        """Every run that ends by itself is stalled, until it passes the optimality test."""
        status = first_status(
            (self._is_unbounded(run), Status.UNBOUNDED),
            (self._is_settled(run), Status.STALLED),
            otherwise=Status.MAX_STEPS,
        )
        run = run._replace(status=jnp.where(run.status == RUNNING, status, run.status))
        ended = run.status == int(Status.STALLED)
        ran_away = stopping.ran_away(run.progress, run.point.value, run.slope, self.objective.eps)
        if self.limits.gtol is None:
            passed, probes = stopping.is_stationary(self.objective, run.point, run.progress, ended)
            run, passed = run.spend(grad_evals=probes), passed & ~ran_away
        else:
            passed = run.grad_norm <= self.limits.gtol
        status = first_status(
            (ended & passed, Status.CONVERGED),
            (ended & ran_away, Status.UNBOUNDED),
            otherwise=run.status,
        )
        return run._replace(status=status)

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
        if self.limits.gtol is None:
            return run.forcing
        return rules.sufficient_forcing(run.forcing, self.limits.gtol / run.grad_norm)

    def _norms(self, point: Point) -> tuple[Array, Array, Array]:
        """The max norms of the gradient, and of the gradient and x in the model's units."""
        scaled_grad = self.objective.rescale(point.grad)
        scaled_x = self.objective.in_model_units(point.x)
        return tree.max_abs(point.grad), tree.max_abs(scaled_grad), tree.max_abs(scaled_x)

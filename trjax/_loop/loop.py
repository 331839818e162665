"""The one trust-region loop.

Each turn of the outer loop builds a model. The inner loop tries radii on that model until a step
is accepted, so a rejected step repeats neither the Hessian nor the solver's preparation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import tree
from .._linalg.control import count, when
from .._linalg.curvature import Curvature, no_curvature
from .._linalg.tree import Vector
from .._models.base import AbstractMethod, Model
from .._models.objective import Objective, Point
from .._status import RUNNING, Status, first_status
from .._subproblem.base import AbstractSolver, Candidate, Subproblem, along_line
from . import stopping
from .radius import ACCEPTABLE, first_radius, next_forcing, next_radius
from .ratio import Change, reduction_ratio
from .state import FORMAT_VERSION, State, Stats


class Limits(NamedTuple):
    gtol: Array | None
    max_steps: Array


class Run(NamedTuple):
    """A solve in progress. A radius of 0 has yet to be chosen."""

    point: Point
    grad_norm: Array
    radius: Array
    forcing: Array
    progress: stopping.Progress
    memory: Any
    warm: Any
    stats: Stats
    status: Array

    def state(self) -> State:
        x, value, _ = self.point
        kept = (self.radius, self.forcing, self.progress, self.memory, self.warm)
        return State(count(FORMAT_VERSION), x, value, *kept)


class Loop(NamedTuple):
    objective: Objective
    method: AbstractMethod
    solver: AbstractSolver
    limits: Limits

    def start(self, x: Vector, radius: Array | None, valid: Array) -> Run:
        point = self.objective.evaluate(x)
        grad_norm, size = tree.max_abs(point.grad), self._size(x)
        finite = jnp.isfinite(point.value) & jnp.isfinite(grad_norm) & jnp.isfinite(size)
        return Run(
            point=point,
            grad_norm=grad_norm,
            radius=jnp.zeros_like(size) if radius is None else radius,
            forcing=jnp.full_like(size, 0.1),
            progress=stopping.start_progress(point.value, self._slope(point), size),
            memory=self.method.init(self.objective, point),
            warm=self.solver.init(point.grad),
            stats=Stats().add(value_evals=1, grad_evals=1),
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
            memory=state.memory,
            warm=state.warm,
        )

    def finish(self, run: Run) -> Run:
        run = lax.while_loop(lambda run: run.status == RUNNING, self.advance, run)
        return self._judge(run)

    def advance(self, run: Run) -> Run:
        """Build the model at the current point, and try steps on it until one is accepted."""
        model = self.method.model(self.objective, run.point, run.memory)
        run = run._replace(stats=run.stats.add(hvp_evals=model.setup_products))
        run = self._ensure_radius(run, model)
        settled = self._is_settled(run)
        escape = self.method.negative_curvature(model, settled)
        run = self._face_saddle(run, model, settled, escape)
        work = self.solver.prepare(Subproblem(model.hessian, model.grad, self._forcing(run)))

        def attempt(carry: tuple[Run, Array]) -> tuple[Run, Array]:
            run, step = self._propose(carry[0], model, work, escape)
            run, accepted = self._try(run, step)
            # An escape is given up once its slope is no more than the gradient already tolerated.
            futile = settled & ~accepted & (-escape.value * run.radius <= self._tolerated(run))
            return self._check(run, futile), accepted | (~settled & self._is_settled(run))

        carry = (run, jnp.zeros((), bool))
        return lax.while_loop(lambda c: (c[0].status == RUNNING) & ~c[1], attempt, carry)[0]

    def _ensure_radius(self, run: Run, model: Model) -> Run:
        x = self.objective.in_model_units(run.point.x)
        unset = run.radius == 0
        radius = when(unset, lambda _: first_radius(model, x), run.radius)
        progress = run.progress._replace(
            first_length=jnp.where(
                run.progress.age == 0,
                jnp.maximum(run.progress.first_length, radius),
                run.progress.first_length,
            )
        )
        stats = run.stats.add(hvp_evals=unset & model.counts_products)
        return run._replace(radius=radius, progress=progress, stats=stats)

    def _face_saddle(self, run: Run, model: Model, settled: Array, escape: Curvature) -> Run:
        """End a settled run, unless there is a direction in which to leave."""
        leaving = escape.value < 0
        status = first_status(
            (settled & ~leaving, Status.STALLED),
            (run.stats.steps >= self.limits.max_steps, Status.MAX_STEPS),
            otherwise=run.status,
        )
        # The radius may have collapsed on the way here, and too large a one costs little.
        roomy = jnp.maximum(jnp.maximum(run.radius, run.progress.extent), 1)
        return run._replace(
            radius=jnp.where(leaving & (status == RUNNING), roomy, run.radius),
            stats=run.stats.add(hvp_evals=escape.products),
            status=status,
        )

    def _propose(
        self, run: Run, model: Model, work: Any, escape: Curvature
    ) -> tuple[Run, Candidate]:
        step, warm = self.solver.solve(work, run.radius, run.warm)
        stats = run.stats.add(
            subproblem_iters=step.iterations, hvp_evals=step.products * model.counts_products
        )

        def along_escape_or_gradient(_: Candidate) -> Candidate:
            direction, _length = tree.normalize(
                tree.where(escape.value < 0, escape.direction, model.grad)
            )
            return along_line(direction, tree.dot(model.grad, direction), escape.value, run.radius)

        # The gradient alone still gives a step where the Hessian is NaN or infinite.
        unusable = ~(step.value < 0) | jnp.isinf(step.value)
        step = when((escape.value < 0) | unusable, along_escape_or_gradient, step)
        return run._replace(warm=warm, stats=stats), step

    def _try(self, run: Run, step: Candidate) -> tuple[Run, Array]:
        objective, point, eps = self.objective, run.point, self.objective.eps
        p = objective.rescale(step.p)
        trial = objective.evaluate(tree.add(point.x, p))
        size, grad_norm = self._size(trial.x), tree.max_abs(trial.grad)
        change = Change(
            value=point.value,
            new_value=trial.value,
            slope=tree.dot(point.grad, p),
            new_slope=tree.dot(trial.grad, p),
            predicted=-step.value,
            relative_length=tree.max_abs(step.p) / jnp.maximum(run.progress.extent, size),
        )
        ratio = jnp.where(jnp.isfinite(size), reduction_ratio(change, eps), jnp.nan)
        accepted = ratio > ACCEPTABLE
        radius = next_radius(run.radius, step.length, ratio, change)
        point = tree.where(accepted, trial, point)
        grad_norm = jnp.where(accepted, grad_norm, run.grad_norm)
        # With no tolerance to meet, entries that tend to 0 would be chased until they underflow.
        floor = eps**0.5 * run.progress.extent if self.limits.gtol is None else 0
        progress = stopping.record_step(
            run.progress,
            value=point.value,
            grad_norm=self._slope(point),
            radius=radius,
            size=jnp.where(accepted, size, 0),
            accepted=accepted,
            negligible=stopping.is_negligible(
                step.p, objective.in_model_units(trial.x), floor, eps
            ),
            patience=self.method.patience(),
            eps=eps,
        )
        forcing = next_forcing(run.forcing, run.grad_norm, grad_norm, progress.idle)
        return run._replace(
            point=point,
            grad_norm=grad_norm,
            radius=jnp.maximum(radius, jnp.finfo(radius.dtype).tiny),
            forcing=jnp.where(accepted, forcing, run.forcing),
            progress=progress,
            stats=run.stats.add(steps=1, value_evals=1, grad_evals=1),
        ), accepted

    def _check(self, run: Run, futile: Array) -> Run:
        unbounded = stopping.is_unbounded(run.progress, run.point.value, self.objective.eps)
        # A settled run gets its look for negative curvature even with no steps left.
        spent = run.stats.steps >= self.limits.max_steps
        return run._replace(
            status=first_status(
                (unbounded, Status.UNBOUNDED),
                (futile, Status.STALLED),
                (
                    spent & ~self._is_settled(run) | (run.stats.steps > self.limits.max_steps),
                    Status.MAX_STEPS,
                ),
                otherwise=run.status,
            )
        )

    def _judge(self, run: Run) -> Run:
        """Every run that ends by itself is stalled, until it passes the optimality test."""
        ended, eps = run.status == int(Status.STALLED), self.objective.eps
        ran_away = stopping.ran_away(run.progress, run.point.value, self._slope(run.point), eps)
        if self.limits.gtol is None:
            passed, probes = stopping.is_stationary(self.objective, run.point, run.progress, ended)
            run = run._replace(stats=run.stats.add(grad_evals=probes))
            passed &= ~ran_away
        else:
            passed = run.grad_norm <= self.limits.gtol
        status = first_status(
            (ended & passed, Status.CONVERGED),
            (ended & ran_away, Status.UNBOUNDED),
            otherwise=run.status,
        )
        return run._replace(status=status)

    def _is_settled(self, run: Run) -> Array:
        gtol = 0 if self.limits.gtol is None else self.limits.gtol
        return (run.grad_norm <= gtol) | stopping.is_exhausted(run.progress, self.method.patience())

    def _tolerated(self, run: Run) -> Array:
        slope = self._slope(run.point)
        return slope if self.limits.gtol is None else jnp.maximum(slope, self.limits.gtol)

    def _forcing(self, run: Run) -> Array:
        if self.limits.gtol is None:
            return run.forcing
        # Accuracy beyond the tolerance would be wasted.
        return jnp.maximum(run.forcing, jnp.minimum(0.1 * self.limits.gtol / run.grad_norm, 0.1))

    def _size(self, x: Vector) -> Array:
        return tree.max_abs(self.objective.in_model_units(x))

    def _slope(self, point: Point) -> Array:
        return tree.max_abs(self.objective.rescale(point.grad))

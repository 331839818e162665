"""The trust-region stages of a solve for a root: a least-squares pass, and a verdict on its end.

Weights on the equations keep the roots, but move the other minima and decide which rows rounding
hides. So a pass that ends at no root is followed by one with balanced equations, and that by one
from the start again.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._constraints.box import Box
from ..._implicit.linear import frozen
from ..._linalg import tree
from ..._linalg.control import count, when
from ..._linalg.precision import HALF, ROUGH, TIGHT
from ..._linalg.tree import Vector
from ..._loop.driver import Stage, drive
from ..._loop.parts.domain import Domain
from ..._loop.review.stage import Origin, review_run
from ..._loop.run import Run
from ..._loop.trust_region import Limits, Plan, TrustRegion
from ..._loop.watch import Log
from ..._models.fits.gauss_newton import GaussNewtonView
from ..._models.fits.sum_of_squares import Residual, SumOfSquares
from ..._models.objective import Point
from ..._results.reason import Reason, status_of
from ..._results.status import RUNNING, Status, first_status
from ..request import Request
from .vanishing import Equations, Vanishing

_PASSES = 3
_FIRST_STEPS = 500
"""Unbalanced equations can make a narrow valley, in which the first pass would never end."""
_GROWN = 10
"""An x that is so many times as large as its start has been inflated by the solve."""


class _Weighted(eqx.Module):
    function: Callable[[Vector], tuple[Residual, Any]]
    weights: Residual

    def __call__(self, x: Vector) -> tuple[Residual, Any]:
        residual, rest = self.function(x)
        return tree.multiply(self.weights, residual), rest


def weighted(system: SumOfSquares, weights: Array, x: Vector) -> SumOfSquares:
    """In the unit that suits it at x."""
    shaped = tree.unflatten(weights, jax.eval_shape(frozen(system).residual, x))
    system = dataclasses.replace(system, function=_Weighted(system.function, shaped))
    fixed = frozen(system)
    return system.in_unit(fixed.fitting_unit(x, fixed.unit))


class Answer(NamedTuple):
    x: Vector
    norm: Array
    """Of the user's residual."""
    reason: Array
    is_unsolved: Array
    """For each equation."""


class Passes(NamedTuple):
    run: Run
    is_starting: Array
    """Whether a new pass is to begin at `start`. Otherwise `run` began there."""
    start: Vector
    weights: Array
    number: Array
    descents: Array
    """The moves that reviews have made."""
    best: Answer
    """Among the ends of the passes so far."""
    latest: Answer
    """The same with the point of a pass that is under way."""

    @property
    def status(self) -> Array:
        return self.run.status


class RootStages(NamedTuple):
    system: SumOfSquares
    box: Box | None
    plan: Plan
    request: Request
    """Its x is the start of the whole solve."""
    tol: Array | None

    def first(self, x: Vector, log: Log) -> Passes:
        """Before anything has been evaluated."""
        weights, yes = jnp.ones(self.system.rows, tree.dtype(x)), jnp.ones((), bool)
        method = TrustRegion(
            self.system, self.box or Domain(), self.plan, self.request.limits, self.request.watch
        )
        run = method.start(Point(x, weights[0], tree.zeros_like(x)), None, yes, log)
        none = Answer(x, jnp.inf * weights[0], count(Reason.VANISHED), weights == 0)
        run = run._replace(log=log, status=count(RUNNING))
        return Passes(run, yes, x, weights, count(), count(), none, none)

    def solve(self, passes: Passes) -> Passes:
        return drive(
            [Stage(self._search), Stage(self._judge, lambda p: p.status != RUNNING)], passes
        )

    def _search(self, passes: Passes) -> Passes:
        last, request, is_starting = passes.run, self.request, passes.is_starting
        system, max_steps = (
            weighted(self.system, passes.weights, passes.start),
            request.limits[1],
        )
        pause = last.log.counts[0] + _FIRST_STEPS - jnp.where(is_starting, 0, last.records.age)
        limit = jnp.where(passes.number == 0, jnp.minimum(max_steps, pause), max_steps)
        enough = (
            0.0 if self.tol is None else 0.5 * (self.tol / system.unit) ** 2
        )  # No weight is < 1.
        method = TrustRegion(
            GaussNewtonView(system, self.plan.solver.needs_matrix),
            self.box or Domain(),
            self.plan._replace(stopping=Vanishing(self.plan.stopping.patience, enough)),
            Limits(None, limit),
            request.watch,
        )
        point = method.objective.evaluate(tree.where(is_starting, passes.start, last.point.x))
        fresh = method.start(point, request.radius, request.valid, last.log)
        extent = jnp.maximum(fresh.records.extent, tree.max_abs(system.in_model_units(request.x)))
        fresh = fresh._replace(records=fresh.records._replace(extent=extent))
        run = tree.where(is_starting, fresh, last._replace(point=point, log=fresh.log))
        # Under `vmap` a lane that has ended still comes here.
        run = run._replace(status=jnp.where(last.status == RUNNING, fresh.status, last.status))
        run, moves = method.finish(run), jnp.zeros((), bool)
        if self.plan.has_exact_model:
            run, moves = self._reviewed(method, run, passes.descents)
        return passes._replace(
            run=run.without_model(),
            is_starting=jnp.zeros((), bool),
            descents=passes.descents + moves,
        )

    def _reviewed(self, method: TrustRegion, run: Run, descents: Array) -> tuple[Run, Array]:
        """A singular Jacobian may mean a saddle of the residual's norm, or a tail."""
        origin = Origin(self.request.x, run.records.extent, descents)
        is_due = run.status == int(Status.STALLED)
        if self.tol is not None:
            residual = self.system.function(run.point.x)[0]
            is_due &= tree.max_abs(residual) > self.tol
        run = run._replace(has_run_off=jnp.zeros((), bool))

        def review(known: tuple[Run, Array]) -> tuple[Run, Array]:
            found, moves, (reason, _) = review_run(method, known[0], origin)
            is_lost = (reason == Reason.ILL_CONDITIONED) & self._has_grown(run.point.x)
            status = jnp.where(found.status == int(Status.CONVERGED), run.status, found.status)
            return found._replace(status=status, has_run_off=found.has_run_off | is_lost), moves

        return when(is_due, review, (run, jnp.zeros((), bool)))

    def _has_grown(self, x: Vector) -> Array:
        return tree.max_abs(x) > _GROWN * tree.max_abs(self.request.x)

    def _judge(self, passes: Passes) -> Passes:
        run, is_first, eps = passes.run, passes.number == 0, self.system.eps
        is_cut_short, has_settled = (
            run.status == int(s) for s in (Status.MAX_STEPS, Status.STALLED)
        )
        is_given_up = is_cut_short & is_first & (run.records.age >= _FIRST_STEPS)
        is_cut_short, has_ended = is_cut_short & ~is_given_up, has_settled | is_given_up

        here = self._equations(run.point.x, run.records.extent)
        sensitivity, norm = here.sensitivity(), tree.norm(here.residual)
        holds, evaluations = here.hold(sensitivity, has_ended & (self.tol is None))
        # Far out, the last digits of x would explain any residual.
        first_norm = tree.norm(self.system.function(self.request.x)[0])
        is_root = jnp.all(holds) & (~self._has_grown(here.x) | (norm <= eps**ROUGH * first_norm))
        is_root &= has_ended & ~run.has_run_off
        if self.tol is not None:
            holds = jnp.abs(here.residual) <= self.tol
            is_root = jnp.all(holds) & (has_ended | is_cut_short)
        # Far out on a tail, the squares underflow long before the residual does.
        is_faint = run.point.value * eps**2 < jnp.finfo(norm.dtype).tiny
        is_least = has_settled & ~is_faint & ~run.has_run_off & self._is_stationary(run)
        reason = first_status(
            (is_root, Reason.VANISHED),
            (is_least & ~jnp.all(holds), Reason.NO_ROOT),
            (has_ended, Reason.NOT_VANISHED),
            otherwise=run.status,
        )
        is_best = is_first | is_root | (norm < passes.best.norm)
        latest = tree.where(is_best, Answer(run.point.x, norm, reason, ~holds), passes.best)
        goes_on = has_ended & ~is_root & (passes.number + 1 < _PASSES)

        def afresh(_: Array) -> Array:
            there = self._equations(self.request.x, run.records.extent)
            return _balance(there, there.sensitivity())

        restarts = goes_on & ~is_first
        weights = jnp.where(goes_on, _balance(here, sensitivity), passes.weights)
        status = first_status(
            (goes_on, RUNNING),
            (is_cut_short & ~is_root, Status.MAX_STEPS),
            otherwise=status_of(latest.reason),
        )
        next_start = tree.where(restarts, self.request.x, run.point.x)
        return Passes(
            run=run._replace(log=run.log.spend(value_evals=evaluations + 2), status=status),
            is_starting=goes_on,
            start=tree.where(goes_on, next_start, passes.start),
            weights=when(restarts, afresh, weights),
            number=passes.number + goes_on,
            descents=passes.descents,
            best=tree.where(is_cut_short, passes.best, latest),
            latest=latest,
        )

    def _equations(self, x: Vector, extent: Array) -> Equations:
        system, box = self.system, self.box

        def function(flat: Array) -> Array:
            point = tree.unflatten(flat, x)
            if box is not None:  # A probe that would leave it is reflected.
                point = box.clip(tree.subtract(tree.scale(2, box.clip(point)), point))
            return tree.flatten(system.function(point)[0])

        flat, extents = tree.flatten(x), tree.flatten(system.rescale(tree.full_like(x, extent)))
        return Equations(function, flat, function(flat), extents, system.eps)

    def _is_stationary(self, run: Run) -> Array:
        """Whether a move as large as x, at the slope there, would leave most of the value."""
        (x, value, grad, _), eps = run.point, self.system.eps
        sizes = jnp.maximum(jnp.abs(tree.flatten(x)), eps**HALF * run.records.extent)
        slopes = tree.flatten((self.box or Domain()).reduce(x, grad))
        return tree.max_abs(sizes * slopes) <= eps**ROUGH * value


def _balance(equations: Equations, sensitivity: Array) -> Array:
    """Weights of at least 1, under which all equations have about the same size."""
    eps = equations.eps
    sizes = sensitivity + eps**TIGHT * jnp.abs(equations.residual)
    largest = tree.nonzero(jnp.max(sizes))
    return tree.power_of_two(jnp.where(sizes > 0, jnp.minimum(largest / sizes, eps**-2), 1))

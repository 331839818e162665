"""The stages of a solve with no constraint functions: the loop, a review, and a restart.

The loop starts again where the review has found a lower point, and where a residual has shrunk so
far that its squares need another unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._constraints.affine import AffineSet, OnAffineSet
from .._constraints.problem import Problem
from .._implicit.minimizer import ActiveSet, Optimum
from .._linalg import tree
from .._linalg.control import count, when
from .._linalg.lanes import CHUNK, chunk_by_chunk
from .._linalg.tree import Vector
from .._loop.driver import Stage, drive
from .._loop.parts.domain import Domain
from .._loop.review.causes import find_obstacle
from .._loop.review.edges import find_edge
from .._loop.review.records import MAX_DESCENTS
from .._loop.review.stage import Origin, needs_review, review_run, site_of
from .._loop.run import Run
from .._loop.stored.state import check_state, resume, store
from .._loop.trust_region import Plan, TrustRegion
from .._loop.watch import Row
from .._manifolds.chart import Chart, with_centre
from .._models.fits.gauss_newton import GaussNewtonView
from .._models.objective import Point
from .._models.on_chart import off_chart
from .._results.reason import Finding, Reason
from .._results.status import RUNNING, Status, first_status
from .._subproblem.dense.singular import Singular
from .request import Request, Result, first_unit, start_point


class _Descent(NamedTuple):
    run: Run
    unit: Array | None
    """Of the residual, for a sum of squares."""
    extent: Array
    descents: Array
    has_moved: Array
    """Whether the last review has moved the run to a lower point."""
    finding: Finding

    @property
    def status(self) -> Array:
        return self.run.status


def run_descent(problem: Problem, plan: Plan, affine: AffineSet | None, request: Request) -> Result:
    objective = problem.objective if affine is None else OnAffineSet(problem.objective, affine)
    method = TrustRegion(
        objective, problem.box or Domain(), plan, request.limits, request.watch, chart=request.chart
    )
    x, state = start_point(problem, affine, request), request.state

    def begin() -> tuple[Array | None, Point]:
        unit = first_unit(problem.objective, x, state)
        return unit, method.in_unit(unit).objective.evaluate(x)

    # A whole batch of Jacobians wouldn't stay in the cache.
    unit, point = chunk_by_chunk(begin, CHUNK) if isinstance(plan.solver, Singular) else begin()
    first = method.in_unit(unit)
    log = request.watch.empty_log(x)
    run = first.start(point, request.radius, request.valid, log)
    if state is not None:
        check_state(state, jax.eval_shape(store, run))
        run = tree.where(request.is_blank, run, resume(first, run, state)[0])
        run = run if request.radius is None else run._replace(radius=request.radius)
    run, unit, *_, finding = _Stages(method, x).solve(run, unit)
    if request.chart is not None and request.limits.gtol is None and request.limits.ftol is None:
        run, finding = _unless_at_edge(method.in_unit(unit), request.chart, run, finding)
    point, log = run.point, run.log
    if affine is not None:  # The loop has seen only the projected gradient.
        point, log = problem.objective.in_unit(unit).first_order(point.x), log.evaluated()
    found = Optimum(*point[:3], jnp.zeros(0, point.value.dtype))
    active = ActiveSet(jnp.zeros(0, bool))
    return Result(found, active, run.status, log, store(run), unit, finding, run.centre)


def _unless_at_edge(
    method: TrustRegion, start: Chart, run: Run, finding: Finding
) -> tuple[Run, Finding]:
    if not any(patch and patch.onward for patch in start.patches):
        return run, finding
    objective, chart = with_centre((method.objective, start), run.centre)
    objective = objective.inner if isinstance(objective, GaussNewtonView) else objective
    edge = find_edge(
        off_chart(objective), chart, run.point.x, start, objective.magnitude(run.point)
    )
    is_void = (run.status == int(Status.CONVERGED)) & (edge.reason == Reason.RAN_OFF)
    status = first_status((is_void, Status.STALLED), otherwise=run.status)
    run = run._replace(
        status=status, has_run_off=run.has_run_off | is_void, log=run.log.evaluated(2)
    )
    return run, tree.where(is_void, edge, finding)


class _Stages(NamedTuple):
    method: TrustRegion
    """In the user's units."""
    start: Vector

    def solve(self, run: Run, unit: Array | None) -> _Descent:
        unknown = Finding.of(Reason.NO_PROGRESS, self.start)
        first = _Descent(run, unit, run.records.extent, count(), jnp.zeros((), bool), unknown)
        stages = [Stage(self._search)]
        if self.method.limits.gtol is None:
            stages.append(Stage(self._review, self._needs_review, is_costly=True))
            if self.method.chart is not None:
                stages.append(Stage(self._recentre, lambda last: last.has_moved))
            if self.method.watch.is_on:
                stages.append(Stage(self._report_move, lambda last: last.has_moved))
            if unit is None and run.memory is not None:
                stages.append(Stage(self._forget, lambda last: last.has_moved))
        if unit is not None:
            stages.append(Stage(self._restart, self._needs_restart, is_costly=True))
        return self._search(first) if len(stages) == 1 else drive(stages, first)

    def _method(self, last: _Descent) -> TrustRegion:
        return self.method.in_unit(last.unit).centred(last.run)

    def _start(self, run: Run) -> Vector:
        """In the run's chart."""
        chart = self.method.centred(run).chart
        return self.start if chart is None else chart.start(self.start)

    def _search(self, last: _Descent) -> _Descent:
        run = self._method(last).finish(last.run)
        extent = jnp.maximum(last.extent, run.records.extent)
        # This holds only if the loop itself has found the solution.
        proof = Reason.NEWTON_STEP if self.method.limits.ftol is None else Reason.WITHIN_TOLERANCE
        finding = last.finding._replace(reason=count(proof))
        if self.method.plan.stopping.sees_tails:
            way = self.method.objective.in_model_units(tree.subtract(run.point.x, self._start(run)))
            tail = Finding.along(count(Reason.RAN_OFF), way)
            finding = tree.where(self._is_on_tail(run), tail, finding)
        return last._replace(run=run, extent=extent, has_moved=jnp.zeros((), bool), finding=finding)

    def _is_on_tail(self, run: Run) -> Array:
        has_stalled = run.status == int(Status.STALLED)
        return has_stalled & run.has_run_off & self.method.plan.stopping.sees_tails

    def _needs_review(self, last: _Descent) -> Array:
        return needs_review(last.run) & ~self._is_on_tail(last.run)

    def _review(self, last: _Descent) -> _Descent:
        origin = Origin(self._start(last.run), last.extent, last.descents)
        run, has_moved, finding = review_run(self._method(last), last.run, origin)
        last = _Descent(run, last.unit, last.extent, last.descents + has_moved, has_moved, finding)
        is_unexplained = needs_review(run) & ~has_moved & (finding.reason == Reason.NO_PROGRESS)
        return when(is_unexplained, self._explain, last)

    def _explain(self, last: _Descent) -> _Descent:
        """A solve that is only slow ends here if a kink holds it, as it would crawl for ever."""
        run = last.run
        site = site_of(self._method(last), run, last.extent)
        finding, evaluations = find_obstacle(site, run.status != RUNNING)
        status = first_status((finding.reason == Reason.KINK, Status.STALLED), otherwise=run.status)
        run = run._replace(log=run.log.evaluated(evaluations), status=status)
        return last._replace(run=run, finding=finding)

    def _recentre(self, last: _Descent) -> _Descent:
        method, run = self._method(last), last.run
        assert method.chart is not None
        chart, x = method.chart.moved(run.point.x)
        point = with_centre(method.objective, chart.centre, is_local=True).first_order(x)
        moved = run._replace(point=point._replace(local=run.point.local), centre=chart.centre)
        # A matrix that is singular to rounding has no chart.
        is_sound = jnp.isfinite(point.value)
        run = tree.where(is_sound, moved, run._replace(status=count(Status.STALLED)))
        return last._replace(run=run._replace(log=run.log.evaluated()), has_moved=is_sound)

    def _report_move(self, last: _Descent) -> _Descent:
        run, objective = last.run, self.method.objective.in_unit(last.unit)
        row = Row.at(run.point.x, *objective.to_user((run.point.value, run.grad_norm)))
        log = self._method(last).watch.report(run.log, row, last.has_moved)
        return last._replace(run=run._replace(log=log))

    def _forget(self, last: _Descent) -> _Descent:
        """The memory that led to a stall would only lead there again."""
        memory = self.method.plan.method.init(self.method.objective, last.run.point)
        return last._replace(run=last.run._replace(memory=memory))

    def _needs_restart(self, last: _Descent) -> Array:
        return last.has_moved | self._is_faint(last)

    def _is_faint(self, last: _Descent) -> Array:
        """Whether the rounding error of a sum of squares would underflow."""
        value, status = last.run.point.value, last.status
        has_ended = (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))
        is_due = last.has_moved | (has_ended & (last.descents < MAX_DESCENTS))
        return is_due & (value * self.method.objective.eps**2 < jnp.finfo(value.dtype).tiny)

    def _restart(self, last: _Descent) -> _Descent:
        """A fit's model needs the Jacobian at the new point, or in the new unit."""
        assert last.unit is not None
        old, x = last.run, last.run.point.x
        method = self.method.centred(old)
        fitting = method.objective.fitting_unit(x, last.unit)
        unit = jnp.where(self._is_faint(last), fitting, last.unit)
        method, is_same = method.in_unit(unit), unit == last.unit
        radius = jnp.where(is_same, old.radius, 0)
        run = method.start(method.objective.evaluate(x), radius, jnp.ones((), bool), old.log)
        # A radius that has been kept is in the units that the memory holds.
        memory = method.plan.method.resume(method.objective, run.point, old.memory)
        first_value = jnp.where(is_same, old.records.first_value, run.point.value)
        run = run._replace(
            memory=tree.where(radius > 0, memory, run.memory),
            records=run.records._replace(first_value=first_value),
            caution=old.caution,
        )
        run = tree.where(last.has_moved | ~is_same, run, old)
        return last._replace(
            run=run, unit=unit, descents=last.descents + (~is_same & ~last.has_moved)
        )

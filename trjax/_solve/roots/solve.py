"""One solve of a system of equations: from a request or a state, and back as a function."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._constraints.problem import Problem
from ..._implicit.linear import frozen
from ..._implicit.minimizer import ActiveSet, Optimum, differentiable_optimum, with_start
from ..._implicit.roots import differentiable_root
from ..._linalg import tree
from ..._linalg.control import count
from ..._linalg.lanes import in_chunks
from ..._linalg.precision import HALF
from ..._linalg.tree import Vector
from ..._loop.loop import search
from ..._loop.stored.extended import ExtendedState, extend, unpack
from ..._loop.stored.state import State, store
from ..._loop.trust_region import Plan
from ..._loop.watch import Row
from ..._manifolds.chart import with_centre
from ..._models.fits.gauss_newton import GaussNewtonView
from ..._models.fits.sum_of_squares import SumOfSquares
from ..._results.reason import Finding
from ..._results.status import RUNNING, Status, first_status
from ..charts import in_charts
from ..request import Request, Result, start_point
from .damped import Damped, DampedNewton
from .passes import Passes, RootStages, weighted

_LANES = 32


class RootPlan(NamedTuple):
    trust_region: Plan
    is_damped_first: bool


class _Solve(NamedTuple):
    """All that a paused solve needs in order to go on."""

    first_x: Vector
    damped: Damped | None
    passes: Passes

    def without_logs(self) -> "_Solve":
        passes = self.passes._replace(run=self.passes.run._replace(log=None))
        return _Solve(self.first_x, self.damped and self.damped._replace(log=None), passes)


def solve_root(problem: Problem, plan: RootPlan, request: Request, tol: Array | None) -> Result:
    """Of `found`, only x has a meaning. It is a function of the problem. The suspects are rows."""
    solver, given = plan.trust_region.solver, request.given or request.x
    fixed, plan, request, tol = frozen((problem, plan, request.resumed(), tol))
    result, weights = in_charts(functools.partial(_search, plan, tol), fixed, request)
    system, found = with_centre(problem.objective, result.centre), result.found
    assert isinstance(system, SumOfSquares)
    x, success = found.x, result.status == int(Status.CONVERGED)
    forgotten = with_start(given, tree.zeros_like(found), success)
    active = result.active._replace(preconditioner=solver.derivative_preconditioner())
    if solver.needs_matrix and system.rows == tree.size(x):
        x = differentiable_root(system, x, success)
    else:
        # At a root JᵀJ is the true Hessian.
        view = GaussNewtonView(weighted(system, weights, x), solver.needs_matrix)
        x = differentiable_optimum(Problem(view, None, None, None), found, active, success).x
    return result._replace(found=found._replace(x=tree.add(x, forgotten.x)), active=active)


def _search(
    plan: RootPlan, tol: Array | None, problem: Problem, request: Request
) -> tuple[Result, Array]:
    """With the last weights on the equations."""
    system, x = problem.objective, start_point(problem, None, request)
    assert isinstance(system, SumOfSquares)
    stages = RootStages(system, problem.box, plan.trust_region, request._replace(x=x), tol)
    log = request.watch.empty_log(x)
    first = _Solve(x, Damped.start(x, log) if plan.is_damped_first else None, stages.first(x, log))
    if isinstance(request.state, ExtendedState):
        first = _resumed(stages, first, request.state)
    last = _run(stages._replace(request=request._replace(x=first.first_x)), first)
    passes, (x, norm, reason, is_unsolved) = last.passes, last.passes.latest
    found = Optimum(x, jnp.zeros_like(norm), tree.zeros_like(x), jnp.zeros(0, norm.dtype))
    active, finding = ActiveSet(jnp.zeros(0, bool)), Finding(reason, is_unsolved)
    state = _state(stages, last)
    return Result(
        found, active, passes.status, passes.run.log, state, None, finding
    ), passes.weights


def _run(stages: RootStages, first: _Solve) -> _Solve:
    if first.damped is None:
        return first._replace(passes=stages.solve(first.passes))
    method = DampedNewton(stages.system, stages.box, stages.request, stages.tol)
    damped = search(method, first.damped)
    is_root = damped.at.is_near & (damped.is_over | (stages.tol is not None))
    is_cut_short = stages.request.valid & ~damped.is_over
    status = first_status(
        (is_root, Status.CONVERGED), (is_cut_short, Status.MAX_STEPS), otherwise=RUNNING
    )
    passes = tree.where(
        first.damped.is_over, first.passes, stages.first(method.best(damped), damped.log)
    )
    passes = passes._replace(run=passes.run._replace(log=damped.log, status=status))
    # In a batch, only the lanes that are left unsolved pay for the trust region.
    passes = in_chunks(status == RUNNING, stages.solve, passes, _LANES)
    return _Solve(first.first_x, damped, passes)


def _state(stages: RootStages, last: _Solve) -> State:
    """Its leaves of format 1 hold the best point, and the value there."""
    x, given = last.passes.latest.x, stages.request.state
    state = dataclasses.replace(store(last.passes.run), x=x, value=_value(stages, x))
    # A loop that carries a state of format 1 must get one back.
    if given is not None and not isinstance(given, ExtendedState):
        return state
    return extend(state, "schedule", (last.without_logs(), stages.box))


def _value(stages: RootStages, x: Vector) -> Array:
    residual = stages.system.function(x)[0]
    return 0.5 * tree.dot(residual, residual)


def _resumed(stages: RootStages, fresh: _Solve, state: State) -> _Solve:
    """If the solve had ended, or its equations have changed, it starts afresh where it was."""
    (kept, box), is_same = unpack(state, (fresh.without_logs(), stages.box))
    is_same &= stages.request.valid & (kept.passes.status == int(Status.MAX_STEPS))
    is_same &= box is None or tree.all_of(jnp.equal, box, stages.box)
    value, log = _value(stages, fresh.first_x), fresh.passes.run.log
    is_same &= jnp.abs(value - state.value) <= stages.system.eps**HALF * value
    row = Row.at(fresh.first_x, value, jnp.nan * value)
    log = stages.request.watch.note(log, row, is_same).evaluated(is_same)
    passes = kept.passes._replace(run=kept.passes.run._replace(log=log, status=count(RUNNING)))
    kept = _Solve(kept.first_x, kept.damped and kept.damped._replace(log=log), passes)
    return tree.where(is_same, kept, fresh)

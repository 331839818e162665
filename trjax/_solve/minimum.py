"""One minimisation: through the stages of its plan, and back as a function of the problem."""

import jax
import jax.numpy as jnp
from jax import Array

from .._constraints.affine import AffineSet
from .._constraints.problem import Problem
from .._implicit.linear import frozen
from .._implicit.minimizer import differentiable_optimum, lagrangian_gradient, with_start
from .._implicit.smoothed import smoothed_optimum
from .._linalg import tree
from .._linalg.control import count, when
from .._linalg.precision import ROUGH
from .._loop.parts.domain import Domain
from .._loop.review.causes import find_wrong_entry
from .._loop.review.site import Site
from .._loop.trust_region import Plan
from .._loop.watch import Log
from .._manifolds.chart import with_centre
from .._models.objective import Objective, Point
from .._models.on_chart import off_chart
from .._models.with_l1 import without_l1
from .._results.reason import Finding, Reason
from .._results.status import Status, first_status
from .charts import in_charts
from .descent import run_descent
from .interior import InteriorPlan, run_interior
from .request import Request, Result
from .rounds import RoundsPlan, run_rounds

AnyPlan = Plan | RoundsPlan | InteriorPlan


def solve_minimum(problem: Problem, plan: AnyPlan, request: Request, viewed: Problem) -> Result:
    """`found` in the result is differentiable, as a function of `problem`.

    `viewed` is the same problem with the Hessian that the plan's method takes.
    """
    viewed, plan, resumed = frozen((viewed, plan, request.resumed()))

    def solve(viewed: Problem, request: Request) -> tuple[Result, None]:
        result = _run(viewed, plan, request)
        return _with_cause(
            result, with_centre(viewed, result.centre), request.limits.gtol is None
        ), None

    result, _ = (
        solve(viewed, resumed) if isinstance(plan, Plan) else in_charts(solve, viewed, resumed)
    )
    success, found = result.status == int(Status.CONVERGED), result.found
    forgotten = with_start(request.given or request.x, tree.zeros_like(found), success)
    problem = with_centre(problem, result.centre).in_unit(result.unit)
    if isinstance(plan, InteriorPlan) and plan.smoothing is not None:
        mu = problem.objective.from_user(jnp.asarray(plan.smoothing, found.value.dtype))
        found = smoothed_optimum(problem, found, plan.form, mu, success)
    else:
        found = differentiable_optimum(problem, found, result.active, success)
    return result._replace(found=tree.add(found, forgotten))


def _run(problem: Problem, plan: AnyPlan, request: Request) -> Result:
    if isinstance(plan, InteriorPlan):
        return run_interior(problem, plan.form, request)
    linear = problem.linear
    affine = None if linear is None else AffineSet(*linear, request.x, problem.objective.scale)
    if isinstance(plan, RoundsPlan):
        result, solver = run_rounds(problem, plan, affine, request), plan.inner.solver
    else:
        result, solver = run_descent(problem, plan, affine, request), plan.solver
    problem = problem.in_unit(result.unit)
    if affine is not None:
        result = _with_linear_multipliers(result, problem, affine)
    return result._replace(
        active=result.active._replace(preconditioner=solver.derivative_preconditioner())
    )


def _with_cause(result: Result, problem: Problem, is_default: bool) -> Result:
    """With the variables that grow without bound, or a check of the gradient that the user gave."""
    objective, x = problem.objective, result.found.x
    sizes = jax.tree.map(jnp.abs, objective.in_model_units(x))
    largest = tree.max_abs(sizes)
    is_large = jax.tree.map(lambda size: size > objective.eps**ROUGH * largest, sizes)
    suspects = tree.where(result.status == int(Status.UNBOUNDED), is_large, result.finding.suspects)
    is_void = (result.finding.reason == Reason.POLE) & (result.status == int(Status.CONVERGED))
    status = jnp.where(is_void & is_default, int(Status.STALLED), result.status)
    result = result._replace(finding=result.finding._replace(suspects=suspects), status=status)
    if not isinstance(own := without_l1(off_chart(objective)), Objective) or own.grad is None:
        return result

    is_solved = (result.status == int(Status.CONVERGED)) & is_default

    def check(known: tuple[Finding, Array, Log]) -> tuple[Finding, Array, Log]:
        point, domain = Point(*result.found[:3]), problem.box or Domain()
        site = Site.at(objective, domain, point, largest, jnp.abs(point.value))
        finding, evaluations = find_wrong_entry(site, is_solved)
        is_wrong, stalled = finding.reason == Reason.WRONG_GRADIENT, count(Status.STALLED)
        return *tree.where(is_wrong, (finding, stalled), known[:2]), known[2].evaluated(evaluations)

    is_due = is_solved | (result.status == int(Status.STALLED))
    finding, status, log = when(is_due, check, (result.finding, result.status, result.log))
    return result._replace(finding=finding, status=status, log=log)


def _with_linear_multipliers(result: Result, problem: Problem, affine: AffineSet) -> Result:
    found, active = result.found, result.active
    without = Problem(problem.objective, None, problem.constraints, None)
    linear = affine.multipliers(lagrangian_gradient(without, found))
    is_judged = (result.status != int(Status.INVALID_INPUT)) & (
        result.status != int(Status.NONFINITE)
    )
    return result._replace(
        found=found._replace(multipliers=jnp.concatenate([linear, found.multipliers])),
        active=active._replace(
            constraints=jnp.append(jnp.ones(len(linear), bool), active.constraints)
        ),
        status=first_status(
            (is_judged & ~affine.holds_at(found.x), Status.INFEASIBLE), otherwise=result.status
        ),
    )

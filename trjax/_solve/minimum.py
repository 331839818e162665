"""One minimisation: through the loop or a method for constraints, and back as a function."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._constraints.affine import AffineSet, OnAffineSet
from .._constraints.multipliers.methods import AbstractMultiplierMethod, AugmentedLagrangian
from .._constraints.multipliers.optimality import Judge
from .._constraints.multipliers.rounds import Outer
from .._constraints.multipliers.schedule import Penalties
from .._constraints.problem import Constraints, Problem
from .._defaults import solvers
from .._implicit.linear import frozen
from .._implicit.minimizer import (
    ActiveSet,
    Optimum,
    differentiable_optimum,
    lagrangian_gradient,
    with_start,
)
from .._linalg import tree
from .._loop import passes
from .._loop.assembly import Plan
from .._loop.domain import Domain
from .._loop.state import tally
from .._models.base import AbstractMethod
from .._models.fits.gauss_newton import GaussNewton
from .._models.newton import Newton
from .._models.objective import AbstractObjective
from .._results.status import Status, first_status
from .._subproblem.base import AbstractSolver
from .interior import Interior, run_interior
from .request import Method, Request, Result, check_state, first_unit, start_point

Ready = Callable[[AbstractMethod, AbstractObjective], AbstractSolver]
"""The solver for a method, with its preconditioner fitted to the variables."""


def solve_minimum(
    problem: Problem, method: Method | Interior, request: Request, ready: Ready
) -> Result:
    """`found` in the result is differentiable, as a function of the problem."""
    fixed = frozen(problem)
    if isinstance(method, Interior):
        result = run_interior(fixed, method.form, frozen(request))
        result = result._replace(active=_with_strict_bounds(result, fixed.in_unit(result.unit)))
    else:
        result = _run(fixed, frozen(method), frozen(request), ready)
    success, found = result.status == int(Status.CONVERGED), result.found
    forgotten = with_start(request.x, tree.zeros_like(found), success)
    found = differentiable_optimum(problem.in_unit(result.unit), found, result.active, success)
    return result._replace(found=tree.add(found, forgotten))


def _run(problem: Problem, method: Method, request: Request, ready: Ready) -> Result:
    x, linear = request.x, problem.linear
    outer, inner = _split(problem, method)
    if isinstance(inner, GaussNewton):
        problem = dataclasses.replace(problem, objective=inner.view(problem.objective, x))
        if outer is not None or linear is not None:
            inner = Newton(inner.solver)  # It adds the constraints' curvature to JᵀJ.
    if problem.constraints is not None and isinstance(inner, Newton) and inner.solver is None:
        solver = solvers.for_penalised_newton(tree.size(x), problem.constraints.size)
        inner = inner if solver is None else Newton(solver)
    objective, domain = problem.objective, problem.box or Domain()
    solver = ready(inner, objective)
    plan = Plan(
        objective, domain, inner, solver, request.limits, request.line_search, request.watch
    )
    affine = None if linear is None else AffineSet(*linear, x, objective.scale)
    if outer is None:
        result = _run_loop(problem, plan, affine, request)
    else:
        result = _run_rounds(problem, outer, plan, affine, request)
    problem = problem.in_unit(result.unit)
    if affine is not None:
        result = _with_linear_multipliers(result, problem, affine)
    active = _with_strict_bounds(result, problem)
    return result._replace(
        active=active._replace(preconditioner=solver.derivative_preconditioner())
    )


def _split(
    problem: Problem, method: Method
) -> tuple[AbstractMultiplierMethod | None, AbstractMethod]:
    """The multiplier method, if the problem needs one, and the method within it."""
    has_functions = problem.constraints is not None
    outer = method if isinstance(method, AbstractMultiplierMethod) else AugmentedLagrangian(method)
    is_needed = has_functions or (outer.is_barrier and problem.box is not None)
    return outer if is_needed else None, outer.method or outer.default_method(has_functions)


def _run_loop(problem: Problem, plan: Plan, affine: AffineSet | None, request: Request) -> Result:
    state, radius, valid = request.state, request.radius, request.valid
    x = start_point(problem, affine, request)
    if affine is not None:
        plan = plan._replace(objective=OnAffineSet(problem.objective, affine))
    unit = first_unit(problem.objective, x, state)
    first = plan.in_unit(unit).loop()
    point = first.objective.evaluate(x)
    if state is None:
        run = passes.start(first, point, radius, valid)
    else:
        check_state(
            state, jax.eval_shape(lambda: passes.start(first, point, radius, valid).state())
        )
        run = passes.resume(first, point, state, radius, valid)
    run, unit = passes.solve(plan, run, unit)
    point, counts = run.point, run.counts
    if affine is not None:
        point = problem.objective.in_unit(unit).first_order(point.x)
        counts += tally(value_evals=1, grad_evals=1)
    active = ActiveSet(jnp.zeros(0, bool), jnp.ones((), bool))
    return Result(
        Optimum(*point[:3], jnp.zeros(0, point.value.dtype)),
        active,
        run.status,
        counts,
        run.state(),
        run.history,
        unit,
    )


def _run_rounds(
    problem: Problem,
    method: AbstractMultiplierMethod,
    plan: Plan,
    affine: AffineSet | None,
    request: Request,
) -> Result:
    state, radius, valid = request.state, request.radius, request.valid
    x = start_point(problem, affine, request)
    constraints = problem.constraints or Constraints(
        lambda x: jnp.zeros(0, tree.dtype(x)), 0, 0, "mixed"
    )
    unit = first_unit(problem.objective, x, None)
    judge = Judge(problem.objective.in_unit(unit), constraints, problem.box, affine)
    outer = Outer(Penalties(method, judge), plan.in_unit(unit), request.limits.gtol)
    if state is None:
        rounds = outer.start(x, outer.penalties.first(x), radius, valid)
    else:
        expected = jax.eval_shape(
            lambda: outer.start(x, outer.penalties.first(x), radius, valid).state()
        )
        check_state(state, expected)
        rounds = outer.resume(x, state, radius, valid)
    rounds = outer.finish(rounds)

    best, units = rounds.best, rounds.schedule.units
    slack = constraints.function(best.point.x) / units.constraints
    firmness = jnp.maximum(best.multipliers / units.multipliers, slack)
    threshold = 10 * jnp.maximum(best.primal_error, problem.objective.eps**0.75)
    active = ActiveSet(
        constraints=constraints.is_equality | (best.multipliers / units.multipliers > slack),
        is_strict=jnp.all(constraints.is_equality | (firmness > threshold)),
    )
    return Result(
        Optimum(*best.point[:3], best.multipliers),
        active,
        rounds.status,
        rounds.counts,
        rounds.state(),
        rounds.run.history,
        unit,
    )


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


def _with_strict_bounds(result: Result, problem: Problem) -> ActiveSet:
    box, x = problem.box, result.found.x
    if box is None:
        return result.active
    force = lagrangian_gradient(problem, result.found)
    noise = tree.max_abs(box.reduce(x, force)) + 10 * tree.eps(x) * tree.max_abs(result.found.grad)
    is_strict = tree.all_of(
        lambda is_free, f, low, high: is_free | (jnp.abs(f) > noise) | (low == high),
        box.is_free(x),
        force,
        box.lower,
        box.upper,
    )
    return result.active._replace(is_strict=result.active.is_strict & is_strict)

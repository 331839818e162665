"""Running a problem through the loop, or through a multiplier method around it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._constraints.affine import AffineSet, OnAffineSet
from .._constraints.multipliers.methods import AbstractMultiplierMethod, AugmentedLagrangian
from .._constraints.multipliers.optimality import Judge
from .._constraints.multipliers.rounds import Outer
from .._constraints.problem import Constraints, Problem
from .._implicit.minimizer import ActiveSet, Optimum, lagrangian_gradient
from .._inputs.layout import Layout
from .._inputs.preconditioners import preconditioner_of, ready_solver
from .._linalg import tree
from .._linalg.tree import Vector
from .._loop import passes
from .._loop.domain import Domain
from .._loop.loop import Limits, Loop
from .._loop.state import State, tally
from .._loop.watch import History, Watch
from .._models.base import AbstractMethod
from .._models.fits.gauss_newton import GaussNewton
from .._models.newton import SMALL_SIZE, Newton
from .._models.objective import AbstractObjective
from .._results.status import Status, first_status
from .._subproblem.penalty import PenaltyExact

Method = AbstractMethod | AbstractMultiplierMethod


class Request(NamedTuple):
    """Everything about a solve but the problem and the method."""

    x: Vector
    state: State | None
    radius: Array | None
    limits: Limits
    line_search: bool
    watch: Watch
    valid: Array


class Result(NamedTuple):
    found: Optimum
    active: ActiveSet
    status: Array
    counts: Array
    state: State
    history: History | None
    unit: Array | None
    """Of the residual, for a sum of squares. The values, slopes and multipliers follow it."""


def run(problem: Problem, method: Method, request: Request, layout: Layout) -> Result:
    """No derivative may flow into this."""
    outer, inner = _split(problem, method)
    if isinstance(inner, GaussNewton):
        problem = dataclasses.replace(problem, objective=inner.view(problem.objective, request.x))
        if outer is not None or problem.linear is not None:
            inner = Newton(inner.solver)  # It adds the constraints' curvature to JᵀJ.
    inner = _with_penalty_steps(inner, problem, request.x)
    solver = ready_solver(inner, problem.objective, layout, request.x, request.limits.gtol)
    loop = Loop(
        problem.objective,
        problem.box or Domain(),
        inner,
        solver,
        request.limits,
        request.line_search,
        request.watch,
    )
    affine = (
        None
        if problem.linear is None
        else AffineSet(*problem.linear, request.x, problem.objective.scale)
    )
    if outer is None:
        result = _run_loop(problem, loop, affine, request)
    else:
        result = _run_rounds(problem, outer, loop, affine, request)
    problem = problem.in_unit(result.unit)
    if affine is not None:
        result = _with_linear_multipliers(result, problem, affine)
    active = _with_strict_bounds(result, problem)
    return result._replace(active=active._replace(preconditioner=preconditioner_of(solver)))


def _split(
    problem: Problem, method: Method
) -> tuple[AbstractMultiplierMethod | None, AbstractMethod]:
    """The multiplier method, if the problem needs one, and the method within it."""
    has_functions = problem.constraints is not None
    outer = method if isinstance(method, AbstractMultiplierMethod) else AugmentedLagrangian(method)
    is_needed = has_functions or (outer.is_barrier and problem.box is not None)
    return outer if is_needed else None, outer.method or outer.default_method(has_functions)


def _with_penalty_steps(method: AbstractMethod, problem: Problem, x: Vector) -> AbstractMethod:
    if problem.constraints is None or not isinstance(method, Newton) or method.solver is not None:
        return method
    if tree.size(x) > SMALL_SIZE or problem.constraints.size > 16 * SMALL_SIZE:
        return method
    return Newton(PenaltyExact())


def _start_point(problem: Problem, affine: AffineSet | None, request: Request) -> Vector:
    x = request.x
    if request.state is not None:
        _check_state(getattr(request.state, "x", None), x)
        x = request.state.x
    if affine is not None:
        return tree.where(request.valid, affine.project(x), x)
    return x if problem.box is None else problem.box.clip(x)


def _first_unit(objective: AbstractObjective, x: Vector, state: State | None) -> Array | None:
    one = objective.conventions().unit
    if one is None:
        return None
    unit = objective.fitting_unit(x, one)
    if state is None:
        return unit
    # A state doesn't hold its unit, but its value shows it, unless the problem has changed.
    value = objective.in_unit(unit).first_order(x).value
    root = jnp.sqrt(value) / jnp.sqrt(state.value)
    factor = tree.power_of_two(1.5 * root)
    return jnp.where(jnp.abs(root / factor - 1) <= objective.eps**0.75, unit * factor, unit)


def _run_loop(problem: Problem, loop: Loop, affine: AffineSet | None, request: Request) -> Result:
    state, radius, valid = request.state, request.radius, request.valid
    x = _start_point(problem, affine, request)
    if affine is not None:
        loop = loop._replace(objective=OnAffineSet(problem.objective, affine))
    unit = _first_unit(problem.objective, x, state)
    first = passes.in_unit(loop, unit)
    point = first.objective.evaluate(x)
    if state is None:
        run = first.start(point, radius, valid)
    else:
        _check_state(state, jax.eval_shape(lambda: first.start(point, radius, valid).state()))
        run = first.resume(point, state, radius, valid)
    run, unit = passes.solve(loop, run, unit)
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
    loop: Loop,
    affine: AffineSet | None,
    request: Request,
) -> Result:
    state, radius, valid = request.state, request.radius, request.valid
    x = _start_point(problem, affine, request)
    constraints = problem.constraints or Constraints(
        lambda x: jnp.zeros(0, tree.dtype(x)), 0, 0, "mixed"
    )
    unit = _first_unit(problem.objective, x, None)
    judge = Judge(problem.objective.in_unit(unit), constraints, problem.box, affine)
    outer = Outer(method, passes.in_unit(loop, unit), judge, request.limits.gtol)
    if state is None:
        rounds = outer.start(x, outer.first_schedule(x), radius, valid)
    else:
        expected = jax.eval_shape(
            lambda: outer.start(x, outer.first_schedule(x), radius, valid).state()
        )
        _check_state(state, expected)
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


def _check_state(given: Any, expected: Any) -> None:
    if _signature(given) != _signature(expected):
        raise ValueError(
            "`state` doesn't fit this call. Pass the `state` of a solution that had the same "
            "`method` and constraints, and an `x0` of the same structure, shapes and dtype."
        )


def _signature(value: Any) -> Any:
    leaves, structure = jax.tree.flatten(value)
    return structure, [(getattr(x, "shape", None), getattr(x, "dtype", None)) for x in leaves]

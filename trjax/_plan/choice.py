"""The method and the solver of each kind of call, chosen before any step is taken.

`rules.py` adds the radius rule and the stopping rule.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

from .._constraints.interior.method import InteriorPoint
from .._constraints.multipliers.methods import AbstractMultiplierMethod, AugmentedLagrangian
from .._constraints.problem import Problem
from .._defaults import sizes, solvers
from .._inputs.matrices.preconditioners import bind_preconditioner
from .._inputs.tracing.indices import wants_detection
from .._inputs.tracing.modes import in_working_mode
from .._inputs.variables.layout import Layout
from .._linalg import tree
from .._linalg.tree import Vector
from .._models.base import AbstractMethod
from .._models.fits.gauss_newton import GaussNewton, GaussNewtonView
from .._models.fits.sum_of_squares import SumOfSquares
from .._models.newton import Newton
from .._models.objective import AbstractObjective
from .._models.secant.bfgs import BFGS
from .._models.secant.limited_memory import LBFGS
from .._models.with_l1 import WithL1, under_l1
from .._solve.minimum import AnyPlan
from .._solve.request import Method, Request
from .._solve.roots.solve import RootPlan
from .._subproblem.base import AbstractSolver
from .._subproblem.dense.more_sorensen import MoreSorensen
from .interior import asked_interior, default_interior
from .rules import plan_descent, plan_rounds
from .sparsity import is_spread, with_sparsity

_NO_SECOND = (
    "JAX can take first derivatives of this problem but no second ones, which `{}` needs. Leave "
    "`method` out, or pass `trjax.BFGS()` or `trjax.LBFGS()`. With Diffrax, "
    "`adjoint=diffrax.ForwardMode()` has both."
)


class Choice(NamedTuple):
    problem: Problem
    """In a mode that JAX can differentiate, and with any pattern that it has."""
    viewed: Problem
    """The same, with the Hessian that the method takes: JᵀJ for a fit."""
    plan: AnyPlan


def for_minimum(
    problem: Problem, asked: Method | InteriorPoint | None, request: Request, layout: Layout
) -> Choice:
    x, has_gtol = request.x, request.limits.gtol is not None
    problem, has_models = in_working_mode(problem, x)
    method = asked or _default_method(problem, x, has_models)
    if asked is not None and not has_models:
        _refuse_second_order(asked, problem)
    if isinstance(method, InteriorPoint):
        viewed = _for_interior(problem)
        plan = asked_interior(viewed, x, is_thorough=wants_detection(method))
        return Choice(problem, viewed, plan._replace(smoothing=method.smoothing))
    if problem.constraints is None and problem.linear is None:
        method, objective = with_sparsity(
            method, problem.objective, x, has_gtol=has_gtol, has_box=problem.box is not None
        )
        problem = dataclasses.replace(problem, objective=objective)
    elif asked is None and has_models:
        viewed = _for_interior(problem)
        if interior := default_interior(viewed, x, line_search=request.line_search):
            return Choice(problem, viewed, interior)
    return _for_trust_region(problem, method, request, layout)


def for_root(
    problem: Problem, asked: GaussNewton, request: Request, layout: Layout
) -> tuple[Problem, RootPlan]:
    """The same for a system of equations."""
    x = request.x
    problem, has_products = in_working_mode(problem, x)
    method, system = asked, problem.objective
    if has_products:
        # A bent step gains nothing where Newton's own is to be had.
        method, system = with_sparsity(asked, system, x, has_gtol=False, has_box=True)
    assert isinstance(system, SumOfSquares)
    if asked.solver is None and system.pattern is None and not is_spread(x):
        needs_matrix = not has_products or system.autodiff == "forward"
        method = GaussNewton(solvers.for_root(tree.size(x), system.rows, needs_matrix=needs_matrix))
    solver = ready_solver(method, method.view(system, x), layout, x, None)
    plan = plan_descent(
        method, solver, tree.size(x), has_gtol=False, has_box=problem.box is not None
    )
    is_square = solver.needs_matrix and system.rows == tree.size(x)
    is_damped_first = is_square and asked.solver is None and request.radius is None
    return dataclasses.replace(problem, objective=system), RootPlan(plan, is_damped_first)


def _for_interior(problem: Problem) -> Problem:
    objective = problem.objective
    if not isinstance(objective, SumOfSquares):
        return problem
    view = GaussNewtonView(objective, is_dense=objective.autodiff == "forward")
    return dataclasses.replace(problem, objective=view)


def _for_trust_region(problem: Problem, method: Method, request: Request, layout: Layout) -> Choice:
    """Constraint functions put the method inside a multiplier method."""
    x, gtol, constraints, viewed = request.x, request.limits.gtol, problem.constraints, problem
    outer = method if isinstance(method, AbstractMultiplierMethod) else AugmentedLagrangian(method)
    inner = outer.method or outer.default_method(constraints is not None)
    has_rounds = constraints is not None or (outer.is_barrier and problem.box is not None)
    if isinstance(inner, GaussNewton):
        view = functools.partial(inner.view, x=x)
        viewed = dataclasses.replace(problem, objective=under_l1(view, problem.objective))
        if has_rounds or problem.linear is not None or isinstance(problem.objective, WithL1):
            inner = Newton(inner.solver)  # It adds the constraints' curvature to JᵀJ.
    if constraints is not None and isinstance(inner, Newton) and inner.solver is None:
        solver = solvers.for_penalised_newton(tree.size(x), constraints.size)
        inner = inner if solver is None else Newton(solver)
    plan = plan_descent(
        inner,
        ready_solver(inner, viewed.objective, layout, x, gtol),
        tree.size(x),
        has_gtol=gtol is not None,
        has_box=problem.box is not None and not outer.is_barrier,
        line_search=request.line_search,
    )
    return Choice(problem, viewed, plan_rounds(outer, plan, tree.size(x)) if has_rounds else plan)


def ready_solver(
    method: AbstractMethod, objective: AbstractObjective, layout: Layout, x: Vector, gtol: Any
) -> AbstractSolver:
    """The method's solver for this solve, with its preconditioner bound."""
    choose = method.choose_solver if gtol is None else method.choose_solver_for_gtol
    solver = choose(objective, x)
    return bind_preconditioner(solver, layout, x, objective.scale, method.hessian_pattern())


def _default_method(problem: Problem, x: Vector, has_models: bool) -> Method:
    objective, size = problem.objective, tree.size(x)
    is_free = problem.constraints is None and problem.linear is None
    if isinstance(objective, SumOfSquares):
        is_dense = solvers.for_gauss_newton(size, objective.rows).needs_matrix
        if has_models and is_free and not is_dense and objective.autodiff == "forward":
            return GaussNewton(MoreSorensen())  # Forward mode has no Jᵀv.
        if has_models or (is_free and is_dense):
            return GaussNewton()
    if has_models:
        return Newton()
    return BFGS() if size <= sizes.FACTORED_BFGS_SIZE else LBFGS()


def _refuse_second_order(method: Method | InteriorPoint, problem: Problem) -> None:
    if isinstance(method, AbstractMultiplierMethod):
        method = method.method or method.default_method(problem.constraints is not None)
    if isinstance(method, InteriorPoint) or method.is_second_order:
        raise TypeError(_NO_SECOND.format(type(method).__name__))

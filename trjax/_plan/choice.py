"""The method and the solver of each kind of call, chosen before any step is taken."""

import dataclasses
from typing import Any

from .._constraints.interior.method import InteriorPoint
from .._constraints.multipliers.methods import AbstractMultiplierMethod
from .._constraints.problem import Problem
from .._defaults import sizes, solvers
from .._inputs.matrices.preconditioners import bind_preconditioner
from .._inputs.tracing.indices import wants_detection
from .._inputs.tracing.modes import in_working_mode
from .._inputs.variables.layout import Layout
from .._linalg import tree
from .._linalg.tree import Vector
from .._models.base import AbstractMethod
from .._models.fits.gauss_newton import GaussNewton
from .._models.fits.sum_of_squares import SumOfSquares
from .._models.newton import Newton
from .._models.objective import AbstractObjective
from .._models.secant.bfgs import BFGS
from .._models.secant.limited_memory import LBFGS
from .._solve.interior import Interior
from .._solve.request import Method, Request
from .._subproblem.base import AbstractSolver
from .._subproblem.dense.more_sorensen import MoreSorensen
from .interior import asked_interior, default_interior
from .sparsity import is_spread, with_sparsity

_NO_SECOND = (
    "JAX can take first derivatives of this problem but no second ones, which `{}` needs. Leave "
    "`method` out, or pass `trjax.BFGS()` or `trjax.LBFGS()`. With Diffrax, "
    "`adjoint=diffrax.ForwardMode()` has both."
)


def for_minimum(
    problem: Problem, asked: Method | InteriorPoint | None, request: Request
) -> tuple[Problem, Method | Interior]:
    """The problem comes back in a mode that JAX can differentiate, with any pattern that it has."""
    x = request.x
    problem, has_models = in_working_mode(problem, x)
    method = asked or _default_method(problem, x, has_models)
    if asked is not None and not has_models:
        _refuse_second_order(asked, problem)
    if isinstance(method, InteriorPoint):
        return problem, asked_interior(problem, x, is_thorough=wants_detection(method))
    if problem.constraints is None and problem.linear is None:
        has_gtol, has_box = request.limits.gtol is not None, problem.box is not None
        method, objective = with_sparsity(
            method, problem.objective, x, has_gtol=has_gtol, has_box=has_box
        )
        return dataclasses.replace(problem, objective=objective), method
    if asked is None and has_models:
        return problem, default_interior(problem, x, line_search=request.line_search) or method
    return problem, method


def for_root(problem: Problem, asked: GaussNewton, x: Vector) -> tuple[Problem, GaussNewton]:
    """The same for a system of equations."""
    problem, has_products = in_working_mode(problem, x)
    method, system = asked, problem.objective
    if has_products:
        # A bent step gains nothing where Newton's own is to be had.
        method, system = with_sparsity(asked, system, x, has_gtol=False, has_box=True)
    assert isinstance(system, SumOfSquares)
    if asked.solver is None and system.pattern is None and not is_spread(x):
        needs_matrix = not has_products or system.autodiff == "forward"
        method = GaussNewton(solvers.for_root(tree.size(x), system.rows, needs_matrix=needs_matrix))
    return dataclasses.replace(problem, objective=system), method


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

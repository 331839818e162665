"""The entry point for a single trust-region subproblem."""

from typing import Any

import equinox as eqx
import scipy.sparse
from jax import Array
from jaxtyping import ArrayLike, PyTree

from .._defaults import solvers
from .._inputs.functions.constraints import as_rows
from .._inputs.matrices.hessians import (
    Positions,
    as_compact,
    as_operator,
    from_scipy,
    matrix_data,
    positions_of,
    stored_arrays,
)
from .._inputs.matrices.norms import as_norm, check_norm, is_matrix
from .._inputs.matrices.preconditioners import bind_preconditioner
from .._inputs.matrices.sparse_penalty import PenaltyPositions, in_jax, penalty_positions
from .._inputs.mistakes.checks import as_scalar, require
from .._inputs.mistakes.errors import explain_mistakes
from .._inputs.tracing.compiled import as_data, at_full_precision, evaluated
from .._inputs.variables.layout import Layout
from .._linalg import tree
from .._linalg.sparse.pattern import Band
from .._operators.low_rank import LowRank
from .._operators.penalty import Penalty
from .._plan.sparsity import solver_for_matrix
from .._solve.subproblem import solve_step
from .._subproblem.base import AbstractSolver, Step, StepStats, Subproblem, check_solver
from .._subproblem.dense.more_sorensen import MoreSorensen
from .._subproblem.krylov.base import preconditioner_of
from .._subproblem.preconditioners import IncompleteCholesky
from .._subproblem.sparse.lanczos_first import LanczosFirst


@explain_mistakes
def solve_subproblem(
    hessian: Any,
    grad: PyTree,
    radius: ArrayLike,
    *,
    solver: AbstractSolver | None = None,
    norm: Any = None,
    equality: ArrayLike | None = None,
) -> Step:
    """Minimise g·p + ½pᵀHp subject to ‖p‖_M ≤ radius.

    The call is traced and cached, and works under `jit`, `vmap`, `grad` and `jvp`. An exact
    solver reports success only for a step that it has certified as the global solution. One that
    fails still returns a feasible step, no worse than the Cauchy point if H and g are finite.

    Args:
        hessian: H. An array stands for its symmetric part, and acts on the flattened `grad`, as a
            `LowRank` or a SciPy or JAX sparse matrix does. A function v ↦ Hv, or an object with
            `.mv` such as a Lineax operator, acts on pytrees like `grad`. All but an array must be
            symmetric.
        grad: g, an array or a pytree of them.
        radius: At least 0. An infinite radius gives the Newton step, or `UNBOUNDED`.
        solver: The default is `MoreSorensen()` for an array, `LowRankExact()` for a `LowRank`,
            `PenaltyExact()` for a `Penalty`, and `GLTR()` for the rest. A sparse matrix gets
            `MoreSorensen()` if its factor is cheap, after a few Lanczos steps if it is large.
        norm: The positive definite M in ‖p‖²_M = pᵀMp: a matrix, a `LowRank`, or a diagonal in the
            structure of `grad`. The default is the identity.
        equality: A matrix A of a few rows, on the flattened `grad`, to require Ap = 0 as well. A
            `LowRank` problem stays one of low rank, and so costs O(n).
    """
    check_solver(solver)
    require(radius, lambda v: v >= 0, "radius", "at least 0")
    if isinstance(hessian, Penalty):
        require(hessian.mu, lambda v: v > 0, "mu", "positive")
    needs_pattern = isinstance(preconditioner_of(solver), IncompleteCholesky)
    may_factor = solver is None or isinstance(solver, MoreSorensen)
    positions = positions_of(hessian) if needs_pattern or may_factor else None
    if isinstance(hessian, Penalty):
        takes_parts = solver is None or solver.takes_parts
        positions, hessian = penalty_positions(hessian) if takes_parts else None, in_jax(hessian)
    if scipy.sparse.issparse(hessian):
        hessian = from_scipy(hessian)
    elif not callable(hessian) and not hasattr(hessian, "mv"):
        hessian = matrix_data(hessian)
    check_norm(norm, grad)
    return _solve_subproblem(
        hessian, solver, positions, *as_data((grad, radius, equality)), matrix_data(norm)
    )


@evaluated
@at_full_precision
def _solve_subproblem(
    hessian: Any,
    solver: AbstractSolver | None,
    positions: Positions | PenaltyPositions | None,
    grad: Any,
    radius: Array,
    equality: Any,
    norm: Any,
) -> Step:
    layout = Layout(grad, "grad", promote_with=stored_arrays(hessian))
    g = layout.pack(grad)
    keeps_pattern = equality is None and not (is_matrix(norm, grad) or isinstance(norm, LowRank))
    keeps_pattern &= not layout.is_complex
    pattern = Band(tree.size(g)) if eqx.is_array(hessian) else None
    if isinstance(positions, PenaltyPositions) and keeps_pattern and positions.structure:
        operator = positions.as_operator(hessian, layout, g)
    else:
        operator = as_operator(hessian, layout, g)
    if isinstance(positions, Positions):
        pattern = positions.pattern
        exact = solver_for_matrix(solver, pattern) if keeps_pattern else None
        if exact is not None:
            solver, data = exact, hessian.data.astype(layout.dtype)
            may_factor = not isinstance(exact, LanczosFirst) or exact.may_factor
            operator = positions.as_operator(data, g, may_factor=may_factor)
    if not isinstance(preconditioner_of(solver), IncompleteCholesky):
        pattern = None
    solver = solver or solvers.for_subproblem(operator, has_dense_norm=is_matrix(norm, grad))
    # The derivative of a penalty's step needs the norm's own in the change of variable.
    if solver.takes_parts and isinstance(norm, LowRank):
        norm = as_compact(norm, layout, g, "norm").as_matrix(g)
    found = solve_step(
        Subproblem(operator, g),
        as_scalar(radius, layout.dtype, "radius"),
        as_norm(norm, grad, layout, g),
        None if equality is None else as_rows(equality, layout, g, "equality"),
        solver,
        lambda solver, scale: bind_preconditioner(solver, layout, g, scale, pattern),
    )
    return Step(
        p=layout.unpack(found.p, keep_rest=False),
        value=found.value.astype(layout.value_dtype),
        multiplier=found.multiplier.astype(layout.value_dtype),
        on_boundary=found.on_boundary,
        hard_case=found.hard_case,
        status=found.status,
        stats=StepStats(found.iterations, found.products),
    )

"""The radius rule and the stopping rule that each method and solver get.

| Steps | Radius rule | Stopping rule without `gtol` |
| --- | --- | --- |
| With `line_search` | `LineSearchRule` | As below |
| `Newton`, with no bounds | `StretchingRule` | `WorkingPrecision` |
| `Newton` with bounds, and `GaussNewton` | `RatioRule` | `WorkingPrecision` |
| `Newton`, by a sparse factor from the first step | As above | `DirectSteps` |
| `GaussNewton` on a sparse Jacobian | `RatioRule`, under a watchdog | `DirectFit` |
| `GaussNewton` on a network | `RatioRule`, with small changes | `WorkingPrecision` |
| The secant methods | `RatioRule`, with bold changes | `WorkingPrecision` |

With `gtol` the stopping rule is `GradientTolerance`, in a round of a multiplier method it is
`GradientReduction`, and `root` swaps in `Vanishing`. A dense `Newton` or `GaussNewton` of up to
`SWEEP_SIZE` variables is reviewed by its model, and any other by chords.
"""

from .._constraints.multipliers.methods import AbstractMultiplierMethod
from .._defaults.sizes import SWEEP_SIZE, TINY_SIZE
from .._loop.parts.line_search import LineSearchRule
from .._loop.parts.radius import AbstractRadiusRule, RatioRule, StretchingRule
from .._loop.parts.stopping import (
    AbstractStopping,
    DirectFit,
    DirectSteps,
    GradientReduction,
    GradientTolerance,
    WorkingPrecision,
)
from .._loop.trust_region import Plan
from .._models.base import AbstractMethod
from .._solve.rounds import RoundsPlan
from .._subproblem.base import AbstractSolver
from .._subproblem.dense.spectral import Spectral
from .._subproblem.gram.solver import Gram
from .._subproblem.sparse.direct import SparseDirect
from .._subproblem.sparse.switching import Switching

_CURVED_CONTRACTION = 16
"""A model with true curvature leaves an error at least this far below its last step."""


def plan_descent(
    method: AbstractMethod,
    solver: AbstractSolver,
    size: int,
    *,
    has_gtol: bool,
    has_box: bool = False,
    line_search: bool = False,
) -> Plan:
    if has_gtol:
        stopping = GradientTolerance(method.patience())
    else:
        stopping = _to_working_precision(method, solver, size, has_box)
    radius_rule = _radius_rule(method, solver, has_box, line_search)
    keeps_model = method.is_second_order or isinstance(solver, Gram)
    has_exact_model = method.knows_curvature and solver.needs_matrix and size <= SWEEP_SIZE
    return Plan(
        method,
        solver,
        radius_rule,
        stopping,
        keeps_model,
        has_exact_model,
        has_exact_model and size <= TINY_SIZE,
        has_watchdog=_is_sparse_fit(solver) and not line_search,
    )


def plan_rounds(outer: AbstractMultiplierMethod, inner: Plan, size: int) -> RoundsPlan:
    """Newton's rounds are cheap to solve well, and then cut the error fast."""
    reduction, wanted_rate = (1e-4, 0.1) if inner.method.is_second_order else (1e-2, 0.5)
    period = inner.stopping.review_period if size <= SWEEP_SIZE else None
    stopping = GradientReduction(inner.stopping.patience, reduction, review_period=period)
    return RoundsPlan(outer, inner._replace(stopping=stopping), wanted_rate)


def _radius_rule(
    method: AbstractMethod, solver: AbstractSolver, has_box: bool, line_search: bool
) -> AbstractRadiusRule:
    is_curved = method.knows_curvature
    if line_search:
        return LineSearchRule(is_curved)
    if isinstance(solver, Gram):
        # A bent step keeps its promise up to some length, and then fails abruptly.
        return RatioRule(is_curved, growth=1.5, deepest_cut=0.5)
    if method.is_second_order and not has_box:
        return StretchingRule(is_curved)
    # A secant model learns from every step, so a bolder radius costs it less.
    return RatioRule(True) if is_curved else RatioRule(False, poor=0.01, good=0.75, growth=4)


def _to_working_precision(
    method: AbstractMethod, solver: AbstractSolver, size: int, has_box: bool
) -> AbstractStopping:
    kind = DirectSteps if isinstance(solver, SparseDirect) else WorkingPrecision
    kind = DirectFit if _is_sparse_fit(solver) else kind
    is_exact = isinstance(solver, Spectral) or _is_sparse_fit(solver)
    return kind(
        method.patience(),
        contraction=_CURVED_CONTRACTION if method.knows_curvature else 1,
        solves_exactly=method.knows_curvature and is_exact and not has_box,
        # So many steps without an end cost far more than a survey of every direction.
        review_period=100 + 10 * min(size, SWEEP_SIZE),
    )


def _is_sparse_fit(solver: AbstractSolver) -> bool:
    direct = solver.direct if isinstance(solver, Switching) else solver
    return isinstance(direct, SparseDirect) and direct.is_convex

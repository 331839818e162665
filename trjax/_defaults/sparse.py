"""Whether a pattern earns a direct step, from the work that it predicts."""

import math

from .._linalg.cholesky.analysis import analyse
from .._linalg.cholesky.schur import with_leaves_first
from .._linalg.cholesky.stages import ACCELERATOR, CPU
from .._linalg.sparse.normal import JacobianPattern
from .._linalg.sparse.pattern import Entries
from .._subproblem.base import AbstractSolver
from .._subproblem.dense.more_sorensen import MoreSorensen
from .._subproblem.krylov.conjugate_residuals import ConjugateResiduals
from .._subproblem.krylov.gltr import GLTR
from .._subproblem.krylov.steihaug import Steihaug
from .._subproblem.sparse.direct import SparseDirect
from .._subproblem.sparse.exact import SparseMoreSorensen
from .._subproblem.sparse.lanczos_first import LanczosFirst
from .._subproblem.sparse.preconditioner import SparseCholesky
from .._subproblem.sparse.switching import Switching
from . import sizes

MAX_PAIRS = 2**26
"""The terms that JᵀJ may be summed from. Each takes about 16 bytes."""
_ALWAYS_DIRECT = 100
"""A fit whose factor costs fewer products than this starts with direct steps."""
_EXACT_BY_FACTORS = 500
"""The same for one exact subproblem, whose Krylov solution and certificate take thousands."""
_FEWEST_LANCZOS = 30
"""Before that, it gets the Lanczos steps that a factorisation is worth, and at least these."""
_BOUNDARY_FACTORS = 4
"""The factorisations that a step on the boundary usually takes, where one inside takes one."""


def _iteration_nanoseconds(size: int, entries: int) -> float:
    """A product with a matrix of so many entries, and the vector work of one Krylov iteration."""
    return 2000 + 4 * size + 1.5 * entries


def _iterations_worth(direct: SparseDirect, iteration: float, most: int) -> list[int]:
    """What a factorisation costs a CPU, and an accelerator, on which an iteration is a turn too."""
    analysis = direct.preconditioner.analysis
    iterations = {CPU: iteration, ACCELERATOR: iteration + ACCELERATOR.turn}
    costs = [analysis.nanoseconds(machine) / own for machine, own in iterations.items()]
    return [int(min(cost, most)) for cost in costs]


def direct_for_newton(pattern: Entries) -> SparseDirect | None:
    """None if the factor is too large."""
    analysis = with_leaves_first(pattern)
    return analysis and SparseDirect(SparseCholesky(analysis), is_convex=False)


def direct_for_fit(pattern: JacobianPattern) -> SparseDirect | None:
    analysis = with_leaves_first(pattern.normal) if pattern.pairs <= MAX_PAIRS else None
    return analysis and SparseDirect(SparseCholesky(analysis, not pattern.is_whole), is_convex=True)


def default_for_newton(pattern: Entries, *, has_gtol: bool) -> AbstractSolver | None:
    """None where the matrix-free solver would end before a factorisation could."""
    direct = direct_for_newton(pattern)
    if direct is None:
        return None
    iteration = _iteration_nanoseconds(pattern.size, len(pattern.keys))
    colours = int(pattern.colouring.colours.max()) + 1
    budgets = [colours + 2 * cost for cost in _iterations_worth(direct, iteration, pattern.size)]
    iterative = (ConjugateResiduals if has_gtol else Steihaug)(max_steps=budgets[0])
    return Switching(iterative, direct, budgets[1]) if budgets[0] < pattern.size else None


def default_for_fit(pattern: JacobianPattern) -> AbstractSolver | None:
    direct, size = direct_for_fit(pattern), pattern.shape[1]
    if direct is None:
        return None
    iteration = _iteration_nanoseconds(size, 4 * pattern.graph.nnz)
    budgets = [pattern.products + cost for cost in _iterations_worth(direct, iteration, size)]
    if budgets[0] <= _ALWAYS_DIRECT:
        return direct
    return (
        Switching(Steihaug(max_steps=budgets[0]), direct, budgets[1]) if budgets[0] < size else None
    )


def for_subproblem(pattern: Entries, asked: MoreSorensen | None) -> AbstractSolver | None:
    """None leaves a small matrix to `GLTR`, or says that the factor asked for is too large."""
    analysis = analyse(pattern)
    iteration = _iteration_nanoseconds(pattern.size, len(pattern.keys))
    cost = math.inf if analysis is None else analysis.nanoseconds() / iteration
    exact = None
    if analysis is not None and (asked is not None or cost <= _EXACT_BY_FACTORS):
        exact = SparseMoreSorensen(asked or MoreSorensen(), SparseCholesky(analysis))
    if asked is not None or pattern.size < sizes.LANCZOS_FIRST_SIZE:
        return exact
    steps = int(min(max(cost, _FEWEST_LANCZOS), _EXACT_BY_FACTORS))
    return LanczosFirst(steps, _BOUNDARY_FACTORS * steps, exact or GLTR())

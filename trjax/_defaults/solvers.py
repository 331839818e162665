"""The subproblem solver for each kind of model."""

from collections.abc import Callable

from .._operators.base import AbstractOperator, Dense
from .._operators.low_rank import Compact
from .._operators.penalty import Penalised
from .._operators.sparse_penalty import SparsePenalised
from .._subproblem.base import AbstractSolver
from .._subproblem.dense.known_inverse import DoglegOrSteihaug
from .._subproblem.dense.more_sorensen import MoreSorensen
from .._subproblem.dense.singular import Singular
from .._subproblem.dense.spectral import Spectral
from .._subproblem.gram.solver import Gram
from .._subproblem.krylov.conjugate_residuals import ConjugateResiduals
from .._subproblem.krylov.gltr import GLTR
from .._subproblem.krylov.steihaug import Steihaug
from .._subproblem.low_rank.solver import LowRankExact
from .._subproblem.penalty import PenaltyExact
from .._subproblem.preconditioners import IncompleteCholesky
from . import sizes


def for_matrix(size: int) -> AbstractSolver:
    return Spectral() if size <= sizes.SPECTRAL_SIZE else MoreSorensen()


def for_newton(
    size: int, *, has_only_matrix: bool, has_pattern: bool, has_gtol: bool
) -> AbstractSolver:
    if size <= sizes.DENSE_NEWTON_SIZE or has_only_matrix:
        return for_matrix(size)
    if has_pattern:
        return Steihaug(preconditioner=IncompleteCholesky())
    return ConjugateResiduals() if has_gtol else Steihaug()


def for_penalised_newton(size: int, constraints: int) -> AbstractSolver | None:
    """None leaves the choice to `for_newton`."""
    is_small = size <= sizes.DENSE_NEWTON_SIZE and constraints <= sizes.DENSE_CONSTRAINTS
    return PenaltyExact() if is_small else None


def for_gauss_newton(size: int, rows: int) -> AbstractSolver:
    is_small = size <= sizes.FACTORED_COLUMNS and size * rows <= sizes.FACTORED_ENTRIES
    return Singular() if is_small and min(size, rows) <= sizes.FACTORED_RANK else Steihaug()


def for_root(size: int, rows: int, *, needs_matrix: bool) -> AbstractSolver:
    """For a system with no usable sparsity. Products with JᵀJ would square its condition number."""
    is_formed = needs_matrix or (rows == size and size <= sizes.FACTORED_COLUMNS)
    return Singular() if is_formed else for_gauss_newton(size, rows)


def for_dense_jacobian(size: int, rows: int, has_samples: Callable[[], bool]) -> Gram | None:
    """None where products are cheaper. `has_samples` says if one pass gives all of the rows."""
    if rows < size:
        is_in_range = rows <= sizes.GRAM_ROWS and size * rows <= sizes.GRAM_ENTRIES
        return Gram() if is_in_range and (rows <= sizes.FACTORED_COLUMNS or has_samples()) else None
    is_in_range = size <= sizes.FACTORED_COLUMNS and size * rows <= sizes.FACTORED_ENTRIES
    return Gram() if is_in_range and has_samples() else None


def for_bfgs(size: int) -> AbstractSolver:
    return for_matrix(size) if size <= sizes.FACTORED_BFGS_SIZE else DoglegOrSteihaug()


def for_subproblem(hessian: AbstractOperator, *, has_dense_norm: bool) -> AbstractSolver:
    # A dense norm fills in a low-rank matrix.
    for_low_rank = MoreSorensen if has_dense_norm else LowRankExact
    by_form = {
        Dense: MoreSorensen,
        Compact: for_low_rank,
        Penalised: PenaltyExact,
        SparsePenalised: PenaltyExact,
    }
    return by_form.get(type(hessian), GLTR)()

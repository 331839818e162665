"""Lu and Monteiro's solver for a diagonal plus low-rank Hessian."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import rows, tree
from ..._linalg.control import when
from ..._linalg.krylov.shifted import Shifted
from ..._linalg.secular.decisions import Tolerances
from ..._operators.low_rank import Compact
from ..._results.status import Status, first_status
from ..base import AbstractExactSolver, Candidate, Subproblem, check_options, no_step
from ..certificate.certified import certified
from .bfgs import BFGSMatrix, solve_bfgs
from .general import solve_general
from .margin import is_clearly_solved
from .uniform import Reduced, reduce_uniform, solve_uniform

_LARGE = 5000
"""From this size on, the passes that a first try saves are worth compiling it."""


class LowRankExact(AbstractExactSolver):
    """The global solution for H = D + VEVᵀ in O(n) (Lu and Monteiro, 2006).

    This is Moré and Sorensen's iteration, with the Sherman–Morrison–Woodbury formula and a k × k
    eigenproblem in place of the Cholesky factorisation. Each multiplier costs O(nk²). If D is a
    multiple of the norm's matrix, the whole iteration runs in k + 1 dimensions instead.

    D must be positive: any other gives `INVALID_INPUT`, and a step no worse than the Cauchy point.

    It departs from the paper in these ways:

    - A norm becomes a change of variable, which keeps H in this form.
    - No formula inverts E, which may be singular, or needs V to have full rank. So definiteness is
      read from a k × k eigenproblem, and not from the Cholesky factor of (27).
    - The vector of section 3.3 also serves for the hard case in place of Theorem 2's, which needs
      a diagonal E. For the same reason the first upper bound on λ is looser than (45).
    - The safeguards on λ are those of `MoreSorensen`, which step to just beyond a pole that the
      eigenvector has located.
    - A step that passes the easy test is moved onto the boundary, so that it is feasible.
    - An L-BFGS matrix is definite, so there Newton's method rises from λ = 0 with no safeguard, and
      works on the compact form of the inverse.

    Called on its own, it first makes the factors orthonormal, since their Gram matrix would merge
    nearly parallel ones. It certifies the step on the factors as given, and refines one that fails.
    From 5,000 variables it tries the Gram matrix first, and keeps that step if H + λI is clearly
    definite and the true residual is at working precision.

    Attributes:
        easy_tol: The paper's k_e: stop once ‖p‖ is within this fraction of the radius.
        hard_tol: The paper's k_h: stop once a step along the leftmost eigenvector loses at most
            this fraction of the optimal value. Both default to working precision, and inside
            `minimize` to the paper's 0.1 and 0.2. On its own, `easy_tol` alone sets this one too.
        max_steps: The limit on multipliers tried.
    """

    easy_tol: float | None = None
    hard_tol: float | None = None
    max_steps: int = 100

    def __check_init__(self) -> None:
        check_options(self, self.max_steps, easy_tol=self.easy_tol, hard_tol=self.hard_tol)

    def is_direct(self) -> bool:
        return True

    def prepare(self, problem: Subproblem) -> tuple[Subproblem, Reduced | None]:
        hessian = problem.hessian
        if not isinstance(hessian, Compact):
            raise TypeError(
                "`solver=LowRankExact()` needs a `trjax.LowRank` Hessian with no dense `norm`, or "
                "a limited-memory method such as `trjax.LBFGS`. For any other Hessian use "
                "`trjax.MoreSorensen()` or `trjax.GLTR()`."
            )
        is_reducible = problem.forcing is not None and not isinstance(hessian, BFGSMatrix)
        return problem, _reduced(hessian, problem.grad) if is_reducible else None

    def solve(self, work: Any, radius: Array, warm: None) -> tuple[Candidate, None]:
        (hessian, grad, forcing), reduced = work
        paper = forcing is not None
        easy = 0.1 * paper if self.easy_tol is None else self.easy_tol
        # The move onto the boundary may lose as much as the easy test allows.
        hard = (0.2 if paper else easy * (2 - easy)) if self.hard_tol is None else self.hard_tol
        tolerances = Tolerances(easy, hard, self.max_steps)
        if isinstance(hessian, BFGSMatrix):
            return solve_bfgs(hessian, grad, radius, tolerances), None
        if paper:
            return _solve(hessian, reduced, grad, radius, tolerances), None

        def with_care(first: Candidate | None) -> Candidate:
            # Or XLA would transpose the factors ahead of `when`, whether they are needed or not.
            given = hessian if first is None else jax.lax.optimization_barrier((hessian, first))[0]
            own = Compact(given.diagonal, *rows.orthonormalize(given.rows, given.weights))
            step = _solve(own, _reduced(own, grad), grad, radius, tolerances)
            system = Shifted(hessian.mv, inverse_at=lambda s: _diagonal_inverse(own, s, grad))
            return certified(self, step, system, grad, radius, max(2 * easy, hard))

        if tree.size(grad) < _LARGE or easy > 0 or hard > 0:
            return with_care(None), None
        if hessian.is_uniform:
            hessian = dataclasses.replace(hessian, gram=hessian.weighted_gram())
        step = _solve(hessian, _reduced(hessian, grad), grad, radius, tolerances)
        step = step._replace(products=step.products + 1)
        return when(~is_clearly_solved(step, hessian, grad, radius), with_care, step), None


def _reduced(hessian: Compact, grad: tree.Vector) -> Reduced | None:
    return reduce_uniform(hessian, grad) if hessian.is_uniform else None


def _solve(
    hessian: Compact,
    reduced: Reduced | None,
    grad: tree.Vector,
    radius: Array,
    tolerances: Tolerances,
) -> Candidate:
    if reduced is not None:
        step, positive = solve_uniform(hessian, reduced, radius, tolerances), hessian.diagonal > 0
    else:
        step, positive = _solve_any_diagonal(hessian, grad, radius, tolerances)
    status = first_status((~positive, Status.INVALID_INPUT), otherwise=step.status)
    return step._replace(status=status, value=jnp.where(positive, step.value, jnp.nan))


def _solve_any_diagonal(
    hessian: Compact, grad: tree.Vector, radius: Array, tolerances: Tolerances
) -> tuple[Candidate, Array]:
    largest = tree.max_abs(hessian.diagonal)
    positive = tree.all_of(lambda d: ~(d <= 0), hessian.diagonal)
    # A diagonal in proportion to the norm's comes out uniform, but for rounding.
    is_uniform = tree.all_of(lambda d: d >= (1 - 8 * tree.eps(grad)) * largest, hessian.diagonal)

    def in_small_space(_: Candidate) -> Candidate:
        uniform = dataclasses.replace(hessian, diagonal=largest)
        return solve_uniform(uniform, reduce_uniform(uniform, grad), radius, tolerances)

    def in_full_space(_: Candidate) -> Candidate:
        return solve_general(hessian, grad, radius, tolerances)

    step = when(positive & is_uniform, in_small_space, no_step(grad))
    return when(positive & ~is_uniform, in_full_space, step), positive


def _diagonal_inverse(
    hessian: Compact, shift: Array, like: tree.Vector
) -> Callable[[tree.Vector], tree.Vector]:
    """It leaves the identity plus a low rank, on which conjugate gradients need k + 1 steps."""
    return lambda v: jax.tree.map(lambda x, d: x / (d + shift), v, hessian.diagonal_like(like))

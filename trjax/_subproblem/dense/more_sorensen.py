"""The exact solver for dense Hessians."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import dense, tree
from ..._linalg.control import by_platform, lanes_last, when
from ..._linalg.dense.householder import Reduction, tridiagonalize
from ..._linalg.krylov.shifted import Shifted
from ..._linalg.secular.tridiagonal import solve_tridiagonal
from ..._linalg.sparse.tridiagonal import CyclicTridiagonal, Tridiagonal
from ..base import AbstractExactSolver, Candidate, Subproblem, check_options, choose_rtol
from ..certificate.bound import value_tolerance
from ..certificate.certified import certified
from ..steps import from_secular


class _Work(NamedTuple):
    problem: Subproblem
    ranks: Array
    reduction: Reduction
    grad: Array


class MoreSorensen(AbstractExactSolver):
    """The global solution for a dense Hessian, hard case included (Moré and Sorensen, 1983).

    It departs from the paper in three ways. H is reduced to tridiagonal form once, so that each
    multiplier and each new radius costs O(n) rather than a Cholesky factorisation. The leftmost
    eigenvector comes from inverse iteration rather than LINPACK's estimate, which makes the hard
    case converge quadratically. And each diagonal entry is raised by 2√n + 2 rounding units, so
    that rounding doesn't turn a singular H into an indefinite one.

    Called on its own, it asks whether the reduction's error could matter to the step's value. If so
    the step is certified on H itself, and refined by the paper's Cholesky factorisations if needed.

    Attributes:
        rtol: The relative error allowed in the model's value. The default is working precision,
            or inside `minimize` what the step needs.
        max_steps: The limit on multipliers tried.
    """

    rtol: float | None = None
    max_steps: int = 100

    needs_matrix: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_options(self, self.max_steps, rtol=self.rtol)

    def prepare(self, problem: Subproblem) -> _Work:
        matrix, order, ranks = dense.graded(problem.hessian.as_matrix(problem.grad))
        reduction = tridiagonalize(matrix)
        grad = reduction.rotate(dense.take(tree.flatten(problem.grad), order), transpose=True)
        return _Work(problem, ranks, reduction, grad)

    def solve(self, work: _Work, radius: Array, warm: None) -> tuple[Candidate, None]:
        problem, ranks, reduction, grad = work
        matrix = Tridiagonal(reduction.diagonal, jnp.pad(reduction.off_diagonal, (1, 0)))
        forcing = None if problem.forcing is None else 0.01 * jnp.minimum(problem.forcing, 0.1)
        rtol = choose_rtol(self.rtol, forcing, 0.0)
        found = solve_tridiagonal(matrix, grad, radius, rtol=rtol, max_steps=self.max_steps)
        value = tree.dot(grad, found.p) + 0.5 * matrix.quadratic_form(found.p)
        p = dense.take(reduction.rotate(found.p), ranks)
        length = jnp.where(found.on_boundary, radius, tree.norm(found.p))
        step = from_secular(found, tree.unflatten(p, problem.grad), value, length)
        if problem.forcing is not None:
            return step, None

        def certify(step: Candidate) -> Candidate:
            hessian, grad, _ = problem
            system = Shifted(hessian.mv, matrix=hessian.as_matrix(grad))
            step = certified(self, step, system, grad, radius, self.rtol)
            return step._replace(products=jnp.zeros_like(step.products))

        error = (2 * len(grad) ** 0.5 + 4) * tree.eps(grad) / value_tolerance(grad, self.rtol)
        curvature = 2 * jnp.abs(value / radius) / radius
        is_safe = _is_safe(matrix, found.multiplier, curvature, jnp.asarray(error, grad.dtype))
        return when(~(is_safe & found.converged), certify, step), None


@lanes_last
@jax.numpy_rank_promotion("allow")
def _is_safe(matrix: Tridiagonal, multiplier: Array, curvature: Array, error: Array) -> Array:
    """Whether a relative error in T is small beside the value's curvature, or T + λI's least.

    If so, the factors of T + λI have certified the step already.
    """
    doubt = error * jnp.max(jnp.abs(matrix.diagonal) + matrix.disc_radii(), axis=0)
    is_definite = by_platform(
        cpu=lambda: matrix.factor(multiplier - doubt).is_definite(),
        accelerator=lambda: CyclicTridiagonal(matrix).factor(multiplier - doubt).is_definite(),
    )
    return (doubt < curvature) | is_definite

"""Coleman and Hempel's step for a quadratic penalty function."""

from typing import Any, ClassVar

import equinox as eqx
from jax import Array

from .._linalg import dense, tree
from .._linalg.secular.decisions import Tolerances
from .._operators.penalty import Penalised
from .._operators.sparse_penalty import SparsePenalised
from .base import AbstractExactSolver, Candidate, Subproblem, check_options
from .penalty_step.dense import Work, certify_dense, solve_dense
from .penalty_step.sparse import solve_sparse


class PenaltyExact(AbstractExactSolver):
    """The global solution for a `Penalty`, accurate as μ → 0 (Coleman and Hempel, 1990).

    Adding JᵀJ/μ to B, or Jᵀc/μ to ∇f, would round away all that they say about the null space of J.
    This solver never does, and runs Moré and Sorensen's iteration on the parts. Called on its own,
    it reports success only for a step that it has certified.

    It departs from the paper in these ways:

    - JAX lacks the Bunch–Kaufman factorisation. So a dense J is rotated to triangular form, the 1/μ
      terms are added there, and Cholesky's method follows; that also covers a J of deficient rank,
      or with rows of any size. Sparse parts keep the extended system, which is factored in a fixed
      order, with a mild multiple of JᵀJ added to B, and refined.
    - Unless `as_published`, Newton's update serves on both sides of the root, and for dense parts
      the first multiplier and eigenvector come from one eigendecomposition with the 1/μ terms
      capped. That usually leaves a single factorisation.
    - With `as_published`, the dense start (3.15) takes the least eigenvalue of B on the null space
      of J, with its sign. That is the limit of the eigenvalue which the formula stands in for, and
      it saves about one factorisation where H is definite and B is not.
    - With `as_published`, Algorithm 3.10 works on the Cholesky factor. It runs at each multiplier,
      and one inverse iteration follows on the better of its vector and the last. A step that is
      negligible beside the radius counts as g = 0 once H is known to be indefinite.
    - Sparse parts start from λ = ‖B‖₁, the paper's fallback, since (3.15) needs a dense QR
      factorisation. Inverse iteration stands in for Algorithm 3.10.

    Attributes:
        rtol: The paper's σ₁: the relative error allowed in ‖p‖, and about half that allowed in the
            model's value. The default is working precision, and 0.01 inside `minimize`.
        max_steps: The limit on factorisations.
        as_published: Whether to run the paper's own iteration: the start (3.15), the quadratic
            models of Algorithm 3.6, and the eigenvector of Algorithm 3.10.
    """

    rtol: float | None = None
    max_steps: int = 100
    as_published: bool = eqx.field(default=False, static=True)

    needs_matrix: ClassVar[bool] = True
    takes_parts: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_options(self, self.max_steps, rtol=self.rtol)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of release 0.1.0 has no `as_published`."""
        vars(self).update({"as_published": False, **state})

    def prepare(self, problem: Subproblem) -> Work | Subproblem:
        if isinstance(problem.hessian, SparsePenalised):
            return problem
        if not isinstance(problem.hessian, Penalised):
            raise TypeError(
                "`solver=PenaltyExact()` needs a `trjax.Penalty` Hessian, or a problem with "
                "`equality` or `inequality`. For any other use `trjax.MoreSorensen()`."
            )
        return Work.of(problem, problem.hessian)

    def solve(self, work: Work | Subproblem, radius: Array, warm: None) -> tuple[Candidate, None]:
        hessian, grad, forcing = work.problem if isinstance(work, Work) else work
        rtol = 0.01 * (forcing is not None) if self.rtol is None else self.rtol
        tolerances = Tolerances(rtol, rtol * (2 - rtol), self.max_steps)
        if isinstance(work, Work):
            step = solve_dense(work, radius, tolerances, self.as_published)
            if forcing is None:
                step = certify_dense(self, step, work, radius, self.rtol)
            step = step._replace(p=dense.matvec(work.rotated.basis.T, step.p))
        else:
            assert isinstance(hessian, SparsePenalised)
            step = solve_sparse(hessian, tree.flatten(grad), radius, tolerances, self.as_published)
        return step._replace(p=tree.unflatten(step.p, grad)), None

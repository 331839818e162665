"""Coleman and Hempel's step for a quadratic penalty function."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import dense, tree
from .._linalg.krylov.shifted import Shifted
from .._linalg.secular.decisions import Bracket, Tolerances, zero_shift
from .._linalg.secular.factored import Search, run_search
from .._linalg.secular.spectral import solve_diagonal
from .._operators.penalty import Penalised, Rotated
from .._results.status import Status, first_status
from .base import AbstractExactSolver, Candidate, Subproblem, check_options
from .certificate.bound import value_tolerance
from .certificate.certified import certified
from .steps import from_secular


class _Work(NamedTuple):
    problem: Subproblem
    rotated: Rotated
    grad: Array
    soft_sizes: Array


class _Cholesky(NamedTuple):
    root: Array

    def is_definite(self) -> Array:
        return jnp.isfinite(self.root[-1, -1])

    def solve(self, rhs: Array) -> Array:
        return dense.cholesky_solve(self.root, rhs)


class _Graded(NamedTuple):
    """A matrix whose diagonal may span any range, which Cholesky's method doesn't mind."""

    matrix: Array
    diagonal: Array
    """The size of the terms in each diagonal entry, which sets its rounding error."""

    def factor(self, shift: Array) -> _Cholesky:
        return _Cholesky(dense.cholesky(dense.add_diagonal(self.matrix, shift)))


class PenaltyExact(AbstractExactSolver):
    """The global solution for a `Penalty`, accurate as μ → 0 (Coleman and Hempel, 1990).

    Adding JᵀJ/μ to B, or Jᵀc/μ to ∇f, would round away all that they say about the null space of J.
    This solver never does, and runs Moré and Sorensen's iteration on the parts.

    It departs from the paper in three ways. JAX lacks the Bunch–Kaufman factorisation, so in place
    of the extended system it rotates J to triangular form, adds the 1/μ terms there, and uses
    Cholesky's method; that also covers a J of deficient rank, or with rows of any size. The first
    multiplier and eigenvector come from one eigendecomposition with those terms capped, in place of
    (3.15) and Algorithm 3.10. That start is close enough for Newton's update to serve on both sides
    of the root, in place of Algorithm 3.6's quadratic models.

    Called on its own, it certifies the step in the rotated variables, and refines one that fails.

    Attributes:
        rtol: The paper's σ₁: the relative error allowed in ‖p‖, and about half that allowed in the
            model's value. The default is working precision, and 0.01 inside `minimize`.
        max_steps: The limit on Cholesky factorisations.
    """

    rtol: float | None = None
    max_steps: int = 100

    needs_matrix: ClassVar[bool] = True
    takes_parts: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_options(self, self.max_steps, rtol=self.rtol)

    def prepare(self, problem: Subproblem) -> _Work:
        if not isinstance(problem.hessian, Penalised):
            raise TypeError(
                "`solver=PenaltyExact()` needs a `trjax.Penalty` Hessian, or a problem with "
                "`equality` or `inequality`. For any other use `trjax.MoreSorensen()`."
            )
        rotated = problem.hessian.rotated()
        grad = dense.matvec(rotated.basis, tree.flatten(problem.grad)) + rotated.push
        return _Work(problem, rotated, grad, problem.hessian.soft_sizes(rotated.basis))

    def solve(self, work: _Work, radius: Array, warm: None) -> tuple[Candidate, None]:
        problem, rotated, grad, soft_sizes = work
        rtol = 0.01 * (problem.forcing is not None) if self.rtol is None else self.rtol
        eps, matrix = tree.eps(grad), rotated.matrix()
        soft_norm = jnp.max(jnp.sum(jnp.abs(rotated.soft), axis=1))
        shift, eigenvector = _first_estimate(rotated, grad, radius, soft_norm)
        direction, grad_norm = tree.normalize(grad)
        unit = jnp.maximum(soft_norm, shift)
        unit = jnp.where(unit > 0, unit, tree.nonzero(grad_norm / radius))
        # As in `dense.graded`: rounding must not make a singular B look indefinite.
        lift = 2 * len(grad) ** 0.5 * eps * soft_sizes
        sizes = jnp.diagonal(rotated.stiff) + soft_sizes
        graded = _Graded(dense.add_diagonal(matrix, lift) / unit, sizes / unit)
        pull = grad_norm / radius / unit
        bracket = Bracket(
            jnp.maximum(shift / unit, zero_shift(eps)), -jnp.ones_like(unit), pull + 2
        )
        tolerances = Tolerances(rtol, rtol * (2 - rtol), self.max_steps)
        found = run_search(Search.start(bracket, eigenvector), graded, direction, pull, tolerances)

        y = found.p * jnp.where(found.on_boundary, radius / tree.norm(found.p), grad_norm / unit)
        value = tree.dot(y, grad + 0.5 * dense.matvec(matrix, y))
        found = found._replace(multiplier=found.multiplier * unit)
        step = from_secular(found, y, value, tree.norm(y))
        if problem.forcing is None:
            step = self._certified(step, work, radius)
        p = tree.unflatten(dense.matvec(rotated.basis.T, step.p), problem.grad)
        return step._replace(p=p), None

    def _certified(self, step: Candidate, work: _Work, radius: Array) -> Candidate:
        """The certificate is for the rotated problem, since a product with JᵀJ/μ is all noise."""
        (penalty, _, _), rotated, grad, _ = work
        assert isinstance(penalty, Penalised)

        def product(y: Array) -> Array:
            bent = dense.matvec(penalty.matrix, dense.matvec(rotated.basis.T, y))
            return dense.matvec(rotated.basis, bent) + dense.matvec(rotated.stiff, y)

        system = Shifted(product, matrix=rotated.matrix())
        step = certified(self, step, system, grad, radius, self.rtol)
        is_blurred = _blur(rotated, step) > value_tolerance(grad, self.rtol)
        is_unproven = is_blurred & (step.status == int(Status.CONVERGED))
        status = first_status((is_unproven, Status.STALLED), otherwise=step.status)
        return step._replace(status=status, products=jnp.zeros_like(step.products))


def _blur(rotated: Rotated, step: Candidate) -> Array:
    """The relative error that nearly dependent rows of J leave in the directions that they pin."""
    entries = jnp.abs(rotated.jacobian)
    pivots = jnp.max(entries, axis=0)
    rows = jnp.max(entries, axis=1)[jnp.argmax(entries, axis=0)]
    curvature = jnp.abs(step.value / step.length) / step.length
    return jnp.max(tree.eps(rows) * rows * pivots / tree.nonzero(pivots**2 + curvature))


def _first_estimate(
    rotated: Rotated, grad: Array, radius: Array, soft_norm: Array
) -> tuple[Array, Array]:
    """A multiplier at which H + λI is definite, and a leftmost eigenvector.

    A direction that is far stiffer than B and λ is pinned either way. So its stiffness can be
    capped, with its gradient in proportion, which leaves a matrix that is safe to decompose.
    """
    eps, rough = tree.eps(grad), Tolerances(easy=1e-3)
    rank = rotated.jacobian.shape[1]
    stiff, padding = rotated.stiff[:rank, :rank], (0, len(grad) - rank)
    sizes = jnp.diagonal(stiff)
    # With JᵀJ/μ = RRᵀ, each column of R is a constraint that can be weakened by itself.
    root = dense.cholesky(dense.add_diagonal(stiff, eps * sizes + (sizes == 0)))
    target = dense.solve_lower(root, rotated.push[:rank])
    root = jnp.where(sizes[None, :] > 0, root, 0)
    stiffness = jnp.pad(jnp.diagonal(root) ** 2, padding)
    coarse = solve_diagonal(stiffness + soft_norm, grad, radius, rough).multiplier
    cap = eps ** (-1 / 3) * (soft_norm + coarse)
    share = jnp.where((stiffness > cap) & (cap > 0), cap / stiffness, 1)
    weakened = root * share[None, :rank]
    capped = rotated.soft + jnp.pad(dense.matmul(weakened, root.T), padding)
    pull = share * (grad - rotated.push) + jnp.pad(dense.matvec(weakened, target), padding)
    vectors, values = lax.linalg.eigh(capped, symmetrize_input=False)
    multiplier = solve_diagonal(values, dense.matvec(vectors.T, pull), radius, rough).multiplier
    noise = 10 * eps ** (2 / 3) * soft_norm
    beyond_pole = jnp.where(values[0] < -noise, noise - (1 + eps**0.25) * values[0], 0)
    # A trace of every direction lets inverse iteration mend a wrong choice among close ones.
    eigenvector = vectors[:, 0] + eps**0.5 * tree.scrambled_like(grad)
    return jnp.maximum(multiplier, beyond_pole), eigenvector

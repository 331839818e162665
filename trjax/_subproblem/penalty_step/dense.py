"""A penalty step in a basis where the 1/μ terms are graded, which Cholesky's method bears."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import dense, lapack, loops, tree
from ..._linalg.control import count
from ..._linalg.krylov.shifted import Shifted
from ..._linalg.precision import COARSE, FINE, HALF, ROUGH
from ..._linalg.secular.decisions import Bracket, Tolerances, zero_shift
from ..._linalg.secular.factored import Search, run_search
from ..._linalg.secular.quadratics import run_quadratics
from ..._linalg.secular.spectral import solve_diagonal
from ..._operators.penalty import Penalised, Rotated
from ..._results.status import Status, first_status
from ..base import AbstractSolver, Candidate, Subproblem
from ..certificate.bound import value_tolerance
from ..certificate.certified import certified
from ..steps import from_secular


class Work(NamedTuple):
    problem: Subproblem
    rotated: Rotated
    grad: Array
    soft_sizes: Array

    @staticmethod
    def of(problem: Subproblem, penalty: Penalised) -> "Work":
        penalty, own = penalty.taken_apart(tree.flatten(problem.grad))
        rotated = penalty.rotated()
        grad = dense.matvec(rotated.basis, own) + rotated.push
        return Work(problem, rotated, grad, penalty.soft_sizes(rotated.basis))


class _Cholesky(NamedTuple):
    root: Array

    def is_definite(self) -> Array:
        return jnp.isfinite(self.root[-1, -1])

    def solve(self, rhs: Array) -> Array:
        return dense.cholesky_solve(self.root, rhs)

    def weakest(self, z: Array) -> Array:
        """Algorithm 3.10: solve Lw = (±1, …, ±1), with the signs that make w grow the most."""
        root, index = jnp.tril(self.root), jnp.arange(len(z))

        def choose(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            sums, w = carry
            options = (jnp.array([1, -1], z.dtype) - sums[k]) / root[k, k]
            later = sums[:, None] + root[:, k, None] * options[None, :]
            later = jnp.where((index > k)[:, None], later, 0)
            growth = jnp.sum(jnp.abs(later) / jnp.diagonal(root)[:, None], axis=0)
            best = jnp.argmax(jnp.abs(options) + growth)
            return later[:, best], w.at[k].set(options[best])

        _, w = loops.fori_loop(count(), count(len(z)), choose, tree.zeros_like((z, z)))
        y, length = tree.normalize(self.solve(dense.matvec(root, w)))
        is_weaker = tree.norm(w) / length < tree.norm(dense.matvec(root.T, z)) / tree.norm(z)
        return jnp.where(is_weaker, y, z)


class _Graded(NamedTuple):
    """A matrix whose diagonal may span any range, which Cholesky's method doesn't mind."""

    matrix: Array
    diagonal: Array
    """The size of the terms in each diagonal entry, which sets its rounding error."""

    def factor(self, shift: Array) -> _Cholesky:
        return _Cholesky(dense.cholesky(dense.add_diagonal(self.matrix, shift)))


def solve_dense(work: Work, radius: Array, tolerances: Tolerances, as_published: bool) -> Candidate:
    """Its p is in the rotated basis."""
    _, rotated, grad, soft_sizes = work
    eps, matrix = tree.eps(grad), rotated.matrix()
    soft_norm = jnp.max(jnp.sum(jnp.abs(rotated.soft), axis=1))
    estimate = _published_estimate if as_published else _first_estimate
    shift, eigenvector = estimate(rotated, grad, radius, soft_norm)
    direction, grad_norm = tree.normalize(grad)
    unit = jnp.maximum(soft_norm, shift)
    unit = jnp.where(unit > 0, unit, tree.nonzero(grad_norm / radius))
    # As in `dense.graded`: rounding must not make a singular B look indefinite.
    lift = 2 * len(grad) ** 0.5 * eps * soft_sizes
    sizes = jnp.diagonal(rotated.stiff) + soft_sizes
    graded = _Graded(dense.add_diagonal(matrix, lift) / unit, sizes / unit)
    pull = grad_norm / radius / unit
    bracket = Bracket(jnp.maximum(shift / unit, zero_shift(eps)), -jnp.ones_like(unit), pull + 2)
    if as_published:
        bracket = bracket._replace(lower=-jnp.min(jnp.diagonal(graded.matrix)))
        start, whole = Search.start(bracket, eigenvector), (direction, pull)
        found = run_quadratics(start, graded, whole, tolerances, lambda f: f.solve(-direction))
    else:
        found = run_search(Search.start(bracket, eigenvector), graded, direction, pull, tolerances)

    y = found.p * jnp.where(found.on_boundary, radius / tree.norm(found.p), grad_norm / unit)
    value = tree.dot(y, grad + 0.5 * dense.matvec(matrix, y))
    return from_secular(found._replace(multiplier=found.multiplier * unit), y, value, tree.norm(y))


def certify_dense(
    solver: AbstractSolver, step: Candidate, work: Work, radius: Array, rtol: float | None
) -> Candidate:
    """The certificate is for the rotated problem, since a product with JᵀJ/μ is all noise."""
    (penalty, _, _), rotated, grad, _ = work
    assert isinstance(penalty, Penalised)

    def product(y: Array) -> Array:
        bent = dense.matvec(penalty.matrix, dense.matvec(rotated.basis.T, y))
        return dense.matvec(rotated.basis, bent) + dense.matvec(rotated.stiff, y)

    system = Shifted(product, matrix=rotated.matrix())
    step = certified(solver, step, system, grad, radius, rtol)
    is_blurred = _blur(rotated, step) > value_tolerance(grad, rtol)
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
    cap = eps**-COARSE * (soft_norm + coarse)
    share = jnp.where((stiffness > cap) & (cap > 0), cap / stiffness, 1)
    weakened = root * share[None, :rank]
    capped = rotated.soft + jnp.pad(dense.matmul(weakened, root.T), padding)
    pull = share * (grad - rotated.push) + jnp.pad(dense.matvec(weakened, target), padding)
    vectors, values = lapack.eigh(capped, symmetrize_input=False)
    multiplier = solve_diagonal(values, dense.matvec(vectors.T, pull), radius, rough).multiplier
    noise = 10 * eps**FINE * soft_norm
    beyond_pole = jnp.where(values[0] < -noise, noise - (1 + eps**ROUGH) * values[0], 0)
    # A trace of every direction lets inverse iteration mend a wrong choice among close ones.
    eigenvector = vectors[:, 0] + eps**HALF * tree.scrambled_like(grad)
    return jnp.maximum(multiplier, beyond_pole), eigenvector


def _published_estimate(
    rotated: Rotated, grad: Array, radius: Array, soft_norm: Array
) -> tuple[Array, Array]:
    """(3.15), with the limit of H's least eigenvalue as μ → 0: that of B on J's null space."""
    pivots = jnp.max(jnp.abs(rotated.jacobian), axis=0)
    is_stiff = jnp.pad(pivots > 0, (0, len(grad) - len(pivots)))
    softest = jnp.min(jnp.where(pivots > 0, pivots, jnp.inf)) ** 2
    room = 1 - (tree.norm(is_stiff * grad) / softest / radius) ** 2
    shift = tree.norm(~is_stiff * grad) / radius * lax.rsqrt(room)
    free = dense.scale_both_sides(rotated.soft, ~is_stiff)
    least = lapack.eigvalsh(dense.add_diagonal(free, is_stiff * soft_norm))[0]
    shift += -least + 10 * tree.eps(grad) * soft_norm
    return jnp.where(room > 0, shift, tree.norm(grad) / radius), tree.scrambled_like(grad)

"""Erway and Gill's interior-point sequential subspace minimisation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import loops, tree
from ..._linalg.control import count, when
from ..._linalg.krylov.curvature import Curvature, search_products
from ..._linalg.krylov.shifted import Shifted, Solved
from ..._linalg.krylov.subspace import Mapped, span
from ..._linalg.precision import HALF, TIGHT
from ..._linalg.secular.decisions import Tolerances
from ..._linalg.secular.spectral import solve_diagonal
from ..._linalg.tree import Vector
from ..._results.status import Status
from ..base import Candidate, Subproblem, check_count, check_options, choose_rtol, outcome
from ..certificate.certified import certified
from ..krylov.base import AbstractPreconditionedSolver
from ..steps import settle
from .accelerator import Barrier, Estimate, Leftmost, accelerate

_NEARLY = 1e-6
"""How close, relatively, σ must be to −λ_min to count as the hard case."""
_FAR = 1e3
"""A radius of this many Cauchy steps is so far out that the barrier would swamp the model."""


class _Warm(NamedTuple):
    multiplier: Array
    eigenvector: Vector


class _Work(NamedTuple):
    problem: Subproblem
    gathered: Any
    products: int


class _State(NamedTuple):
    best: Estimate
    """(s_e, σ_e), the solution on the latest subspace."""
    sigma_e: Array
    """The multiplier estimate for the barrier, which the safeguards may set apart from `best`."""
    accelerator: Estimate
    leftmost: Leftmost
    converged: Array
    hard_case: Array
    iterations: Array
    products: Array


class _Scaled(NamedTuple):
    """The subproblem in units where the radius is 1 and H and g are of order 1."""

    product: Callable[[Vector], Vector]
    inverse_at: Callable[[Array], Callable[[Vector], Vector]]
    grad: Vector
    rtol: tree.Scalar
    lanczos_steps: int
    is_global: bool

    def tolerance(self, estimate: Estimate) -> Array:
        rounding = 30 * tree.eps(self.grad) * tree.norm(estimate.s.v)
        return self.rtol * jnp.maximum(tree.norm(self.grad), estimate.sigma) + rounding


class IPSSM(AbstractPreconditionedSolver):
    """Interior-point sequential subspace minimisation (Erway and Gill, 2009), from products alone.

    Each iteration solves the subproblem on the span of three vectors: the best step so far, an
    estimate of the leftmost eigenvector, and an accelerator. The accelerator is a Newton step on a
    primal-dual barrier function, found by preconditioned Lanczos-CG, whose Lanczos vectors also
    improve the eigenvector. So the preconditioner leaves the region's norm alone, and the step
    moves when g = 0 and H is indefinite. Inside `minimize`, the multiplier and the eigenvector
    carry over between steps. Memory stays below 40 vectors.

    It departs from the paper in these ways:

    - The problem is scaled to a unit radius and curvature, so that μ and σ_min are relative. μ is
      kept above 0.001 under negative curvature, where (4.4) could let it vanish.
    - The first step is the best on the span of g and the eigenvector, since −g may lie outside. The
      first eigenvector is pseudo-random. With no multiplier to carry over, σ starts at that step's.
    - The subspace solution is always taken, as its section 3.5 says and its pseudocode doesn't. It
      comes from an eigendecomposition, to working precision, and its leftmost pair replaces z.
    - The accelerator restarts from that solution whenever it has the larger residual. Otherwise
      it takes many short steps along the barrier.
    - The step along the accelerator is the best of a geometric sequence, not a Wolfe point, and
      Lanczos-CG returns its last iterate, which saves storing the best. It stops at half the
      tolerance, or at 0.01 of its first residual.
    - Residuals use the 2-norm and the whole step, so that a preconditioner changes only the work.
      The tolerance is relative to the larger of ‖g‖ and σ‖s‖, which serves g = 0 too. Inside
      `minimize` it is the loop's own forcing term in place of (4.6), unless `rtol` is given.
    - An accelerator that converges first is returned only if it is feasible, and its σ is above
      the bound on −λ_min.
    - The line search and radius of section 4.4 belong to `minimize(line_search=True)`.
    - Called on its own, it checks from a pseudo-random vector that H + λI is semidefinite before it
      reports success, spends three products an iteration on keeping the subspace accurate, and
      lets μ fall as far as σ.
    - On its own it also tries the Newton step first where the radius is far, since the barrier
      would swamp so short a step. And as the subspace has errors relative to ‖H‖, it certifies the
      step on true products, and refines one that fails by Moré and Sorensen's iteration.

    Attributes:
        rtol: The relative residual (4.5) to reach. The default is about 2e-12 in float64 and 6e-6
            in float32, or inside `minimize` what the step needs.
        max_steps: The limit on subspaces; by default 200, or inside `minimize` the paper's 10.
        lanczos_steps: The limit on Lanczos vectors for each accelerator; by default 2n + 20 and at
            most 2,000, or inside `minimize` the paper's 20.
        preconditioner: A function v ↦ M⁻¹v, a `DiagonalPreconditioner` or an `IncompleteCholesky`.
            The last two approximate H + λI anew for each accelerator.
    """

    rtol: float | None = None
    max_steps: int | None = None
    lanczos_steps: int | None = None
    preconditioner: Any = None

    def __check_init__(self) -> None:
        check_options(self, self.max_steps, rtol=self.rtol)
        if self.lanczos_steps is not None:
            check_count(self, "lanczos_steps", self.lanczos_steps, least=1)

    def is_exact(self) -> bool:
        return True

    def init(self, grad: Vector) -> _Warm:
        return _Warm(jnp.zeros((), tree.dtype(grad)), tree.normalize(tree.scrambled_like(grad))[0])

    def prepare(self, problem: Subproblem) -> _Work:
        if self.preconditioner is None:
            return _Work(problem, None, 0)
        return _Work(problem, *self.preconditioner.gather(problem.hessian, problem.grad))

    def setup_products(self, work: _Work) -> int:
        return work.products

    def solve(self, work: _Work, radius: Array, warm: _Warm) -> tuple[Candidate, _Warm]:
        hessian, grad, forcing = work.problem
        is_global, eps = forcing is None, tree.eps(grad)
        max_steps = (200 if is_global else 10) if self.max_steps is None else self.max_steps
        descent, grad_norm = tree.normalize(tree.scale(-1, grad))
        images = hessian.mv(descent), hessian.mv(warm.eigenvector)
        unit = tree.nonzero(jnp.max(jnp.stack([grad_norm / radius, *map(tree.norm, images)])))

        def inverse_at(sigma: Array) -> Callable[[Vector], Vector]:
            if self.preconditioner is None:
                return lambda v: v
            inverse = self.preconditioner.inverse(work.gathered, sigma * unit)
            return lambda v: tree.scale(unit, inverse(v))

        scaled = _Scaled(
            product=lambda v: tree.divide(hessian.mv(v), unit),
            inverse_at=inverse_at,
            grad=tree.scale(-grad_norm / radius / unit, descent),
            rtol=choose_rtol(self.rtol, forcing, eps**TIGHT),
            lanczos_steps=self.lanczos_steps
            or (min(2 * tree.size(grad) + 20, 2000) if is_global else 20),
            is_global=is_global,
        )
        first, z = map(Mapped, (descent, warm.eigenvector), tree.divide(images, unit))
        start = _start(scaled, first, z, warm.multiplier / unit)
        system = Shifted(hessian.mv, inverse_at=self._inverse_at(work))
        newton = None
        if is_global:
            is_far = (grad_norm > 0) & (_FAR * tree.norm(scaled.grad) < 1) & (max_steps > 0)
            newton = _newton_step(system._replace(unit=unit), descent, scaled, is_far)
            start = start._replace(converged=newton.converged, products=2 + newton.products)
        last = loops.while_loop(
            lambda s: ~s.converged & (s.iterations < max_steps) & jnp.isfinite(s.leftmost.zeta),
            lambda state: _iterate(scaled, state),
            start,
        )

        (s, sigma), (z, zeta) = last.best, last.leftmost
        p, image = tree.scale(radius, s.v), tree.scale(radius * unit, s.image)
        p, value, length, _ = settle(p, tree.dot(grad, p), tree.dot(p, image), radius, sigma > 0)
        step = Candidate(
            p=p,
            value=value,
            length=length,
            multiplier=sigma * unit,
            on_boundary=sigma > 0,
            hard_case=last.hard_case,
            status=outcome(value + unit, last.converged),
            iterations=last.iterations,
            products=last.products,
        )
        if newton is not None:
            inside = step._replace(
                p=tree.scale(grad_norm / unit, newton.x),
                multiplier=jnp.zeros_like(sigma),
                on_boundary=jnp.zeros((), bool),
                status=count(Status.CONVERGED),
            )
            step = tree.where(newton.converged, inside, step)
            step = certified(self, step, system, grad, radius, self.rtol)
        warmer = _Warm(step.multiplier, tree.normalize(z.v)[0])
        return step, tree.where(jnp.isfinite(value + zeta), warmer, warm)

    def _inverse_at(self, work: _Work) -> Callable[[Array], Callable[[Vector], Vector]] | None:
        if self.preconditioner is None:
            return None
        return functools.partial(self.preconditioner.inverse, work.gathered)


def _newton_step(system: Shifted, descent: Vector, problem: _Scaled, wanted: Array) -> Solved:
    """H⁻¹ times the direction of descent. It has `converged` only if the step lies inside."""
    pull = tree.norm(problem.grad)
    newton = system.solve(jnp.zeros_like(pull), descent, problem.rtol, wanted)
    return newton._replace(converged=wanted & newton.converged & (pull * tree.norm(newton.x) < 1))


def _on_subspace(
    problem: _Scaled, members: list[Mapped], refresh: bool
) -> tuple[Estimate, Leftmost]:
    """ssmSolve. The subspace holds z, so its leftmost eigenpair is at least as good."""
    subspace = span(members, problem.product if refresh else None)
    # Curvature that rounding can explain must not send a convex problem's step to the boundary.
    noise = 10 * tree.eps(problem.grad)
    values = jnp.where((subspace.values <= 0) & (subspace.values > -noise), noise, subspace.values)
    one = jnp.ones((), values.dtype)
    found = solve_diagonal(values, subspace.coordinates(problem.grad), one, Tolerances())
    return Estimate(subspace.expand(found.p), found.multiplier), Leftmost(*subspace.leftmost())


def _start(problem: _Scaled, descent: Mapped, z: Mapped, sigma: Array) -> _State:
    best, leftmost = _on_subspace(problem, [descent, z], refresh=False)
    sigma = jnp.where(sigma > 0, sigma, best.sigma)
    accelerator = Estimate(tree.zeros_like(z), sigma)
    solved = (best.residual(problem.grad) <= problem.tolerance(best)) & (not problem.is_global)
    return _State(
        best, sigma, accelerator, leftmost, solved, jnp.zeros_like(solved), count(), count(2)
    )


def _iterate(problem: _Scaled, state: _State) -> _State:
    grad = problem.grad
    accelerator, sigma_e, mu = _safeguard(problem, state)
    barrier = Barrier(problem.product, problem.inverse_at(accelerator.sigma), grad, sigma_e, mu)
    accelerator, leftmost, products = accelerate(
        barrier,
        accelerator,
        state.leftmost,
        (0.02 if problem.is_global else 0.5) * problem.tolerance(state.best),
        problem.lanczos_steps,
    )
    best, leftmost = _on_subspace(
        problem, [state.best.s, accelerator.s, leftmost.z], problem.is_global
    )

    r_e, r_a = best.residual(grad), accelerator.residual(grad)
    # The accelerator may get there first. Its σ never reaches 0, so complementarity decides.
    rival = accelerator._replace(
        sigma=accelerator.sigma * (accelerator.slack() < accelerator.sigma)
    )
    tolerance = problem.tolerance(best)
    rival_wins = (r_e > tolerance) & (rival.residual(grad) <= tolerance)
    rival_wins &= rival.sigma >= -leftmost.zeta
    slack = problem.rtol**2 + 30 * tree.eps(grad)
    rival_wins &= (rival.slack() >= -slack) & (rival.value(grad) <= (1 - slack) * best.value(grad))
    best, converged = tree.where(rival_wins, rival, best), rival_wins | (r_e <= tolerance)
    hard_case = (leftmost.zeta < 0) & (best.sigma + leftmost.zeta <= _NEARLY * best.sigma)
    if problem.is_global:
        converged, hard_case, leftmost, probes = _certify(problem, best, leftmost, converged)
        products += 3 + probes
    return _State(
        best=best,
        sigma_e=jnp.where(r_a < 0.1 * r_e, accelerator.sigma, best.sigma),
        accelerator=tree.where(r_a <= r_e, accelerator, best),
        leftmost=leftmost,
        converged=converged,
        hard_case=hard_case,
        iterations=state.iterations + 1,
        products=state.products + products,
    )


def _safeguard(problem: _Scaled, state: _State) -> tuple[Estimate, Array, Array]:
    """Section 3.5: an accelerator and σ_e above the bound on −λ_min, and μ from (4.4)."""
    best, sigma_e, accelerator, (z, zeta) = state[:4]
    sigma_l = jnp.maximum(-zeta, 0)
    a_is_low, e_is_low = accelerator.sigma < sigma_l, sigma_e < sigma_l
    # The sign of z is free, so it follows the best step.
    along_z = Estimate(tree.scale(jnp.where(tree.dot(z.v, best.s.v) < 0, -1, 1), z), sigma_l)
    fallback = tree.where(e_is_low, along_z, Estimate(best.s, sigma_e))
    accelerator = tree.where(a_is_low, fallback, accelerator)
    sigma_e = jnp.where(e_is_low, accelerator.sigma, sigma_e)

    squared = 1 - 2 * accelerator.slack()
    turn = state.iterations.astype(zeta.dtype)
    mu = jnp.where(zeta < 0, jnp.clip(-squared / zeta, 1e-3, 0.1), 0.1 / (1 + turn))
    if problem.is_global:
        # The barrier holds the boundary with a stiffness of σ/μ, which a small σ makes too soft.
        mu = jnp.minimum(
            mu, jnp.maximum(0.1 * 0.5**turn, jnp.minimum(sigma_e, 0.1) + tree.eps(mu) ** HALF)
        )
    s, sigma = tree.where(accelerator.slack() + mu > 0, accelerator, Estimate(best.s, sigma_e))
    return Estimate(s, jnp.maximum(sigma, tree.eps(zeta))), sigma_e, mu


def _certify(
    problem: _Scaled, best: Estimate, leftmost: Leftmost, wanted: Array
) -> tuple[Array, Array, Leftmost, Array]:
    """Whether H + σI is semidefinite, and whether only just. Negative curvature improves z."""

    def search(factor: tree.Scalar, wanted: Array) -> Curvature:
        shift = factor * best.sigma + 30 * tree.eps(problem.grad)
        return search_products(
            lambda v: tree.add_scaled(problem.product(v), shift, v),
            problem.grad,
            wanted,
            problem.lanczos_steps,
        )

    below = search(1 - jnp.maximum(_NEARLY, 100 * problem.rtol), wanted)
    above = search(1 + 10 * problem.rtol, below.value < 0)
    indefinite = above.value < 0

    def improve(leftmost: Leftmost) -> Leftmost:
        return leftmost.improved(Mapped(above.direction, problem.product(above.direction)))

    products = below.products + above.products + indefinite
    return wanted & ~indefinite, below.value < 0, when(indefinite, improve, leftmost), products

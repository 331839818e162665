"""The generalised Lanczos trust-region method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import loops, tree
from ..._linalg.control import count
from ..._linalg.krylov.lanczos import MAX_STORED_SIZE, Process
from ..._linalg.krylov.shifted import Shifted
from ..._linalg.krylov.spaces import Element, Space
from ..._linalg.precision import HALF, ROUGH, TIGHT
from ..._linalg.tree import Vector
from ..base import Candidate, Subproblem, check_options, choose_rtol, outcome
from ..certificate.certified import certified
from ..steps import lowered, verified
from .base import AbstractKrylovSolver, KrylovWork
from .lanczos_step import KrylovProblem, KrylovSolution, solve_on_krylov_space

_SOLVE, _CERTIFY, _DEFLATE, _DONE = range(4)


class _Rounds(NamedTuple):
    phase: Array
    step: KrylovSolution
    eigenvector: Element
    eigenvalue: Array


class GLTR(AbstractKrylovSolver):
    """The Lanczos method of Gould, Lucidi, Roma and Toint (1999), from products alone.

    It runs conjugate gradients while they stay inside the region, and then solves the subproblem
    exactly on the growing Krylov space of g.

    The paper leaves that space only after a breakdown, which rounding can hide. Here a second
    Lanczos run from a pseudo-random vector always checks that H + λI is semidefinite. If it is
    not, that run yields the leftmost eigenvector, and a third solves the problem with it deflated.
    Inside `minimize` only the first run is made, since `Newton` has its own check. The Lanczos
    matrix has errors relative to ‖H‖, so on its own the solver also certifies the step on true
    products, and refines one that fails by Moré and Sorensen's iteration.

    Up to 256 variables the basis is stored and reorthogonalised. Beyond that a second pass
    regenerates it, so that memory stays below 20 vectors whatever the number of steps. Since
    orthogonality may then be lost, the final step's residual is measured before it is a success.

    Attributes:
        rtol: The relative residual of (H + λI)p = −g to reach. The default is about 2e-12 in
            float64 and 6e-6 in float32, or inside `minimize` what the step needs.
        max_steps: The limit on Lanczos steps in each run; by default 10n, and at most 10,000.
        preconditioner: A function v ↦ M⁻¹v, a `DiagonalPreconditioner` or an `IncompleteCholesky`.
            The region is then ‖p‖_M ≤ radius for that M. `IPSSM` keeps the region as it is.
    """

    rtol: float | None = None
    max_steps: int | None = None
    preconditioner: Any = None

    def __check_init__(self) -> None:
        check_options(self, self.max_steps, rtol=self.rtol)

    def is_exact(self) -> bool:
        return self.preconditioner is None

    def solve(self, work: KrylovWork, radius: Array, warm: None) -> tuple[Candidate, None]:
        (hessian, grad, forcing), space, _ = work
        size, eps = tree.size(grad), tree.eps(grad)
        rtol = choose_rtol(self.rtol, forcing, eps**TIGHT)
        max_steps = min(10 * size, 10_000) if self.max_steps is None else self.max_steps
        if size <= MAX_STORED_SIZE:
            max_steps = min(max_steps, size)

        if forcing is None:
            found, hard_case = _solve_globally(work, radius, rtol, max_steps)
            step = as_step(found, work.problem, space, radius, rtol)._replace(hard_case=hard_case)
            step = certified(self, step, Shifted(hessian.mv, space), grad, radius, self.rtol)
        else:
            found = run_from_gradient(work.problem, space, radius, rtol, max_steps)
            step = as_step(found, work.problem, space, radius, rtol)
        return lowered(step, space), None


def run_from_gradient(
    problem: Subproblem,
    space: Space,
    radius: Array,
    rtol: tree.Scalar,
    max_steps: int,
    interior_steps: int | None = None,
) -> KrylovSolution:
    """The first run alone."""
    start, slope = space.normalize(space.lift(problem.grad))
    zero = jnp.zeros_like(slope)
    process = Process(lambda v: problem.hessian.mv(space.primal(v)), space)
    posed = KrylovProblem(start, slope, zero, zero, rtol, rtol)
    return solve_on_krylov_space(process, posed, radius, max_steps, interior_steps)


def as_step(
    found: KrylovSolution, problem: Subproblem, space: Space, radius: Array, rtol: tree.Scalar
) -> Candidate:
    step = Candidate(
        p=found.p,
        value=jnp.zeros_like(radius),
        length=radius,
        multiplier=found.multiplier,
        on_boundary=found.on_boundary,
        hard_case=jnp.zeros((), bool),
        status=outcome(found.matrix_norm, found.converged),
        iterations=found.iterations,
        products=found.products,
    )
    return verified(step, problem, radius, rtol, found.matrix_norm, space)


def _solve_globally(
    work: KrylovWork, radius: Array, rtol: tree.Scalar, max_steps: int
) -> tuple[KrylovSolution, Array]:
    """The three runs, as turns of one loop so that the product is compiled once for all."""
    (hessian, grad, _), space, _ = work
    eps = tree.eps(grad)
    probe, _ = space.normalize(space.lift(tree.scrambled_like(grad)))
    # Unlike the Krylov space of g, a pseudo-random vector sees all of H.
    probe_gain = space.norm(space.lift(hessian.mv(space.primal(probe))))
    zero, no = jnp.zeros_like(radius), jnp.zeros((), bool)

    def run(rounds: _Rounds) -> _Rounds:
        phase, step, z, eigenvalue = rounds
        # The certificate would mend the step without this phase, but could miss the hard case.
        certifying = phase == _CERTIFY
        gain = jnp.maximum(step.matrix_norm, probe_gain)
        # A nearly hard case is deflated too: the Krylov space resolves it badly.
        shift = jnp.where(certifying, (1 - eps**ROUGH) * step.multiplier + 30 * eps * gain, 0)

        def deflate(dual: Vector) -> Vector:
            return tree.add_scaled(dual, -tree.dot(space.primal(z), dual), space.dual(z))

        def product(v: Element) -> Vector:
            return deflate(tree.add_scaled(hessian.mv(space.primal(v)), shift, space.dual(v)))

        overlap = tree.dot(space.primal(z), grad)
        start, slope = space.normalize(space.lift(deflate(deflate(grad))))
        # With a vanishing gradient on the unit ball, the solution is interior if the shifted
        # matrix is definite, and otherwise is its leftmost eigenvector.
        certificate = KrylovProblem(
            probe, eps ** (2 * TIGHT) * gain, zero, zero, 1e-3 / tree.size(grad) ** 0.5, rtol
        )
        found = solve_on_krylov_space(
            Process(product, space),
            tree.where(
                certifying,
                certificate,
                KrylovProblem(start, slope, overlap, eigenvalue, rtol, rtol),
            ),
            jnp.where(certifying, 1, radius),
            max_steps,
        )
        indefinite = certifying & found.on_boundary
        solved = found._replace(p=tree.add_scaled(found.p, found.extra, z))
        step = tree.where(certifying, step, solved)._replace(
            converged=found.converged & (step.converged | ~certifying),
            matrix_norm=jnp.maximum(gain, found.matrix_norm),
            iterations=step.iterations + found.iterations,
            products=step.products + found.products,
        )
        return _Rounds(
            phase=jnp.where(certifying & ~indefinite, _DONE, phase + 1),
            step=step,
            eigenvector=tree.where(indefinite, space.normalize(found.p)[0], z),
            eigenvalue=jnp.where(indefinite, -found.multiplier - shift, eigenvalue),
        )

    nothing = tree.zeros_like(probe)
    no_step = KrylovSolution(nothing, zero, zero, no, no, zero, count(), count(1))
    last = loops.while_loop(
        lambda rounds: rounds.phase < _DONE, run, _Rounds(count(_SOLVE), no_step, nothing, zero)
    )
    gap = last.step.multiplier + last.eigenvalue
    return last.step, (last.eigenvalue < 0) & (gap <= eps**HALF * last.step.multiplier)

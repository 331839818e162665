"""The default for one sparse subproblem: a few Lanczos steps, before anything dearer."""

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.control import when
from ..._linalg.precision import HALF, TIGHT
from ..._operators.sparse import Sparse
from ..._results.status import Status
from ..base import AbstractExactSolver, Candidate, Subproblem
from ..certificate.bound import value_tolerance
from ..krylov.gltr import GLTR
from .exact import SparseMoreSorensen


class LanczosFirst(AbstractExactSolver):
    """A short radius needs few steps, and makes H + λI diagonally dominant, which certifies them.

    Otherwise `thorough` solves the problem. A factorisation then starts at the multiplier found.
    """

    budget: int
    thorough: SparseMoreSorensen | GLTR

    @property
    def may_factor(self) -> bool:
        return isinstance(self.thorough, SparseMoreSorensen)

    def solve(self, work: Subproblem, radius: Array, warm: None) -> tuple[Candidate, None]:
        brief = GLTR(rtol=tree.eps(radius) ** TIGHT, max_steps=self.budget)
        # Given a forcing term, it makes one run and no check of its own.
        unchecked = work._replace(forcing=jnp.zeros_like(radius))
        step, _ = brief.solve(brief.prepare(unchecked), radius, None)

        def go_on(first: Candidate) -> Candidate:
            if isinstance(self.thorough, GLTR):
                step, _ = self.thorough.solve(self.thorough.prepare(work), radius, None)
            else:
                step = self.thorough.solve_from(first.multiplier, work, radius)
            return step._replace(
                iterations=first.iterations + step.iterations,
                products=first.products + step.products,
            )

        step = step._replace(products=step.products + 1)
        return when(~_is_certain(step, work, radius), go_on, step), None


def _is_certain(step: Candidate, problem: Subproblem, radius: Array) -> Array:
    """If H + λI ⪰ μI by Gershgorin's discs, a residual r leaves at most ‖r‖²/2μ to gain."""
    hessian, grad, _ = problem
    assert isinstance(hessian, Sparse)
    (centres, radii), eps = hessian.discs(), tree.eps(grad)
    noise = eps**HALF * (jnp.max(jnp.abs(centres) + radii) + step.multiplier)
    least = jnp.min(centres - radii) + step.multiplier - noise
    p, length = tree.normalize(step.p)
    force = tree.add_scaled(hessian.mv(p), 1 / length, grad)
    error = tree.norm(tree.add_scaled(force, step.multiplier, p))
    allowed = value_tolerance(grad, None) * (-step.value / length) / length
    is_complementary = (step.multiplier == 0) | (step.on_boundary & (step.multiplier > 0))
    is_close = (least > noise) & ((error / least) * error <= allowed) & (allowed < jnp.inf)
    return (step.status == int(Status.CONVERGED)) & is_complementary & is_close

"""The default for one sparse subproblem: a few Lanczos steps, before anything dearer."""

from jax import Array

from ..._linalg import tree
from ..._linalg.control import when
from ..._linalg.krylov.spaces import EUCLIDEAN
from ..._linalg.precision import TIGHT
from ..base import AbstractExactSolver, Candidate, Subproblem
from ..krylov.gltr import GLTR, as_step, run_from_gradient
from .discs import is_certain
from .exact import SparseMoreSorensen


class LanczosFirst(AbstractExactSolver):
    """Most radii need few steps, and Gershgorin's discs often certify them.

    Otherwise `thorough` solves the problem. A factorisation then starts at the multiplier found.
    """

    interior_steps: int
    max_steps: int
    """A step on the boundary gets more, since it would take `thorough` several factorisations."""
    thorough: SparseMoreSorensen | GLTR

    @property
    def may_factor(self) -> bool:
        return isinstance(self.thorough, SparseMoreSorensen)

    def solve(self, work: Subproblem, radius: Array, warm: None) -> tuple[Candidate, None]:
        rtol = tree.eps(radius) ** TIGHT
        found = run_from_gradient(
            work, EUCLIDEAN, radius, rtol, self.max_steps, self.interior_steps
        )
        step = as_step(found, work, EUCLIDEAN, radius, rtol)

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
        return when(~is_certain(step, work, radius, step.iterations), go_on, step), None

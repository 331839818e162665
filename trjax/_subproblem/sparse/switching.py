"""Matrix-free steps for as long as they are cheaper than a factorisation."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.control import by_platform, count, when
from ..._linalg.precision import COARSE
from ..._linalg.tree import Vector
from ..._results.status import Status
from ..base import AbstractSolver, Candidate, Hint, Subproblem, no_step
from .direct import SparseDirect


class Switching(AbstractSolver):
    """Once `iterative` has run into its `max_steps`, `direct` takes that step and all later ones.

    The pattern can't tell how well conditioned a problem is. With the limit at the cost of a direct
    step, finding out wastes no more than one such step.
    """

    iterative: AbstractSolver
    direct: SparseDirect
    accelerator_steps: int
    """The limit there, in place of `iterative`'s own."""

    def derivative_preconditioner(self) -> Any:
        return self.direct.preconditioner

    def first_reach(self) -> float:
        return self.direct.first_reach()

    def learn(self, warm: Hint, ratio: Array) -> Hint:
        return self.direct.learn(warm, ratio)

    def init(self, grad: Vector) -> Hint:
        return Hint(jnp.full((), jnp.nan, tree.dtype(grad)))

    def solve(self, work: Subproblem, radius: Array, warm: Hint) -> tuple[Candidate, Hint]:
        def iterate(_: Candidate) -> Candidate:
            own: Any = self.iterative
            limits = count(own.max_steps), count(self.accelerator_steps)
            limit = by_platform(cpu=lambda: limits[0], accelerator=lambda: limits[1])
            solver = eqx.tree_at(lambda solver: solver.max_steps, own, limit)
            step, _ = solver.solve(solver.prepare(self._posed(work)), radius, None)
            return step._replace(slope=None)

        def factor(carry: tuple[Candidate, Hint]) -> tuple[Candidate, Hint]:
            spent, own = carry[0], self.direct.prepare(work)
            step, hint = self.direct.solve(own, radius, carry[1])
            products = spent.products + own.products + step.products
            return step._replace(
                iterations=spent.iterations + step.iterations, products=products
            ), hint

        is_early = jnp.isnan(warm.value)
        step = when(is_early, iterate, no_step(work.grad))
        return when(~is_early | (step.status == int(Status.MAX_STEPS)), factor, (step, warm))

    def _posed(self, work: Subproblem) -> Subproblem:
        """A fit's loose steps would mend only its stiff directions, and never meet the limit."""
        if not self.direct.is_convex or work.forcing is None:
            return work
        tight = tree.eps(work.grad) ** COARSE
        return work._replace(forcing=jnp.where(work.forcing < 1, tight, work.forcing))

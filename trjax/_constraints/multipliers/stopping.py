"""When a round of the modified barrier has gone far enough."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._loop.parts.stopping import GradientReduction
from ..._loop.run import Run
from .merit import WithBoundBarrier

_RELATIVE_ERROR = 0.3
_LEAST_REDUCTION = 0.5
"""Every round cuts its gradient by this factor, so that the multipliers have something to learn."""


@dataclasses.dataclass(frozen=True)
class RelativeError(GradientReduction):
    """A round ends once its gradient is small beside the change that it makes in λ.

    The next round starts with a gradient of about that size, so more accuracy would be lost again.
    This is the idea of Eckstein and Silva's (2013) criterion. A fixed reduction of the first
    gradient would solve the early rounds too well, and those after a cut in μ too poorly.
    """

    objective: WithBoundBarrier

    def tolerance(self, run: Run, gtol: Array | None) -> tree.Scalar:
        barrier, rescale = self.objective.barrier, self.objective.rescale
        changes = tree.subtract(barrier.terms(run.point.x).multiplier, barrier.multipliers)
        change = tree.norm([rescale(side) for side in changes])
        share = _RELATIVE_ERROR * change / tree.norm(rescale(run.point.grad))
        share = jnp.fmin(share, _LEAST_REDUCTION * run.records.first_slope / run.slope)
        # A factor of 0 asks for working precision.
        enough = jnp.where(self.factor > 0, share * run.grad_norm, 0)
        return jnp.fmax(enough, 0 if gtol is None else gtol)

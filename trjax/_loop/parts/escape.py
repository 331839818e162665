"""What a solve does once it has settled, if its model has the true curvature: look for a saddle."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.krylov.curvature import Curvature
from ..._models.base import AbstractMethod
from ..._results.status import RUNNING, Status, first_status
from ..._subproblem.base import Candidate
from ..run import Run
from .stepper import Stepper


class Escape(NamedTuple):
    """What one model has shown of negative curvature."""

    was_settled: Array
    way_out: Curvature
    tolerated: Array
    """The slope that counts as none."""

    def after_try(self, run: Run, step: Candidate) -> Run:
        """An escape is given up once its slope is no more than the gradient already tolerated."""
        is_slight = -self.way_out.value * run.radius <= self.tolerated
        is_futile = self.was_settled & ~run.accepted & (is_slight | ~(step.value < 0))
        return run._replace(status=first_status((is_futile, Status.STALLED), otherwise=run.status))

    def after_model(self, run: Run) -> Run:
        return run.noting(is_escaping=self.was_settled & (self.way_out.value < 0) & ~run.accepted)


def look_for_escape(
    run: Run, method: AbstractMethod, stepper: Stepper, is_settled: Array, tolerance: Array | float
) -> tuple[Run, Escape]:
    """A settled run ends here, unless there is negative curvature to follow."""
    assert run.second_order is not None
    is_settled &= run.status == RUNNING
    tolerated = jnp.maximum(run.slope, tolerance)
    way_out = stepper.escape(method, is_settled, run.second_order.earlier_effort, tolerated)
    leaves = is_settled & (way_out.value < 0)
    # The radius may have collapsed on the way here, and too large a one costs little.
    roomy = jnp.maximum(jnp.maximum(run.radius, run.records.extent), 1)
    run = run._replace(
        radius=jnp.where(leaves & ~run.second_order.is_escaping, roomy, run.radius),
        status=first_status((is_settled & ~leaves, Status.STALLED), otherwise=run.status),
        accepted=run.accepted & ~leaves,
    )
    return run.spend(hvp_evals=way_out.products), Escape(is_settled, way_out, tolerated)

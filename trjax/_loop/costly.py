"""When a solve ends whose steps each cost a large factorisation, or up to as much."""

import jax.numpy as jnp
from jax import Array

from .._linalg.tree import Vector
from .._subproblem.base import Candidate
from .domain import Domain
from .review.verdict import MAX_DESCENTS
from .state import Run
from .stopping import Origin, WorkingPrecision

_STRIDE = 0.01
"""A step this long beside the iterates is no final correction."""
_SEASONED = 20
_WILD = 100
"""A reduction this many times the predicted one is not the step's doing."""


class LargeSteps(WorkingPrecision):
    """It doesn't wait for a noisy value to run out of false records, which takes dozens of steps.

    Residuals that are differences of large terms leave far more error in the value than it shows.
    """

    def is_negligible(self, run: Run, step: Candidate, x: Vector) -> Array:
        is_unseen = -step.value <= self.objective.eps * abs(run.point.value)
        is_drowned = is_unseen & (abs(run.ratio) > _WILD) & (run.slope >= 0.5 * run.progress.slope)
        return super().is_negligible(run, step, x) | is_drowned


class CostlySteps(LargeSteps):
    """It hands two more kinds of end to the review, which decides the status as ever.

    An ill-conditioned system magnifies the gradient's rounding error into steps that x can feel.
    And a few of many variables may run off for ever, as the distant points of a photograph do.
    """

    def is_negligible(self, run: Run, step: Candidate, x: Vector) -> Array:
        eps, progress, size = self.objective.eps, run.progress, abs(run.point.value)
        is_noise = (-step.value <= eps**1.5 * size) & (run.slope >= 0.5 * progress.slope)
        is_adrift = (step.length >= _STRIDE * progress.extent) & (progress.age >= _SEASONED)
        is_adrift &= run.accepted & (progress.value - run.point.value <= eps**0.5 * size)
        return super().is_negligible(run, step, x) | is_noise | is_adrift

    def confirm(self, run: Run, domain: Domain, origin: Origin) -> Run:
        """Where direct steps end twice with descent still to be had, the review only creeps."""
        descents = jnp.where(origin.descents > 0, MAX_DESCENTS, origin.descents)
        return super().confirm(run, domain, origin._replace(descents=descents))

"""The reduction that a step achieved, safe from rounding in the objective."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

NOISE = 20
"""The rounding units that an objective's value is assumed to be wrong by."""


class Change(NamedTuple):
    """What a trial step p did to the objective."""

    value: Array
    new_value: Array
    slope: Array
    """g·p at the start of the step."""
    new_slope: Array
    """g·p at its end."""
    predicted: Array
    """The reduction that the model promised."""
    relative_length: Array
    """‖p‖ beside the size of the iterates."""

    def integrated(self) -> Array:
        """The reduction by the trapezoid rule."""
        return -0.5 * (self.slope + self.new_slope)


def safe_reduction(change: Change, eps: float) -> Array:
    """The fall in the objective, or NaN if the trial point's value or gradient isn't finite.

    Near a minimiser the difference of two values is all rounding error, long before the gradient
    is. The trapezoid rule gives the same reduction from gradients alone, and it is used wherever
    rounding can explain the gap between the two.
    """
    measured, integrated = change.value - change.new_value, change.integrated()
    gap = jnp.abs(measured - integrated)
    within_rounding = gap <= NOISE * eps * jnp.abs(change.value)
    # A value near 0 may be a difference of terms as large as curvature × size². That is a guess,
    # so the model has to agree as well.
    within_cancellation = (
        gap * change.relative_length**2 <= NOISE * eps * jnp.abs(change.new_slope - change.slope)
    ) & (jnp.abs(integrated - change.predicted) <= 0.5 * change.predicted)
    reduction = jnp.where(within_rounding | within_cancellation, integrated, measured)
    return jnp.where(jnp.isfinite(gap), reduction, jnp.nan)

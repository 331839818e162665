"""The ratio of actual to predicted reduction, safe from rounding in the objective."""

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
    length: Array
    """The max norm of p."""
    extent: Array
    """The largest max norm of any iterate."""


def reduction_ratio(change: Change, eps: float) -> tuple[Array, Array]:
    """The ratio, NaN or negative for a step that must be rejected, and the trapezoid rule's error.

    Near a minimiser the difference of two values is all rounding error, long before the gradient
    is. The trapezoid rule gives the same reduction from gradients alone, and it is used wherever
    rounding can explain the gap between the two.
    """
    measured = change.value - change.new_value
    integrated = -0.5 * (change.slope + change.new_slope)
    gap = jnp.abs(measured - integrated)
    within_rounding = gap <= NOISE * eps * jnp.abs(change.value)
    # A value near 0 may be a difference of terms as large as curvature × size². That is a guess,
    # so the model has to agree as well.
    within_cancellation = (
        gap * (change.length / change.extent) ** 2
        <= NOISE * eps * jnp.abs(change.new_slope - change.slope)
    ) & (jnp.abs(integrated - change.predicted) <= 0.5 * change.predicted)
    reduction = jnp.where(within_rounding | within_cancellation, integrated, measured)
    usable = jnp.isfinite(gap) & (change.predicted > 0)
    return jnp.where(usable, reduction / change.predicted, jnp.nan), reduction - integrated

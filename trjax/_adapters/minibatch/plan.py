"""The radius of `minibatch` where the number of steps is known.

A last decay then takes out the noise, so there is no need to guess from later batches whether a
gain has lasted. The radius is as large as the ratio on a step's own batch allows, and the steps
shrink linearly to zero. That leaves the ratio less to decide, so most steps go untried.
"""

import jax.numpy as jnp
from jax import Array

from .radius import Record, curvature_excess, factor_for

_DECAY = 0.7
"""The last part of the steps, over which they shrink."""
_LEAST_RATIO = -0.5
"""With momentum, the steps that train best often overshoot on their own batch."""
_ALL_TRIED, _PERIOD = 100, 8
"""After the first steps, in which the radius is still being found, one in so many is tried."""


def share(step: Array, total: Array) -> Array:
    """Of the radius, that this step takes."""
    return jnp.clip((total + 1 - step) / (_DECAY * total), 0, 1)


def is_tried(step: Array) -> Array:
    return (step < _ALL_TRIED) | (step % _PERIOD == 0)


def growth(record: Record, step: Array, accepted: Array) -> Array:
    return factor_for(curvature_excess(record, step, _LEAST_RATIO), record, step, accepted)

"""The radius under mini-batch noise.

The reduction ratio of one batch says only that the model fits that batch, so it would let the
radius grow until each step learns its batch by heart. The next batch is an unbiased witness: if
its gradient still falls along the last step, that step was too short, and if it rises, too long.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.tree import Vector

_GAIN = 0.1
_FLOOR = 0.03


class Pace(NamedTuple):
    last_step: Vector
    radius: Array
    """0 until the first step."""
    peak: Array
    agreement: Array
    """A running mean of the size of the cosines, which shrink as the dimension grows."""


def start_pace(like: Vector) -> Pace:
    zero = jnp.zeros((), tree.dtype(like))
    return Pace(tree.zeros_like(like), zero, zero, zero)


def witness(pace: Pace, x: Vector, grad: Vector) -> Pace:
    """The pace once a new batch's gradient has judged the last step."""
    cosine = -tree.dot(tree.normalize(grad)[0], tree.normalize(pace.last_step)[0])
    agreement = jnp.where(
        pace.agreement == 0, abs(cosine), 0.95 * pace.agreement + 0.05 * abs(cosine)
    )
    vote = jnp.clip(cosine / tree.nonzero(agreement), -2, 2)
    # Noise alone votes for a shorter step, without end. The floor keeps training alive.
    radius = jnp.maximum(pace.radius * jnp.exp(_GAIN * vote), _FLOOR * pace.peak)
    radius = jnp.where(pace.radius == 0, 0.01 * tree.nonzero(tree.norm(x)), radius)
    return Pace(pace.last_step, radius, jnp.maximum(pace.peak, radius), agreement)


def after_step(pace: Pace, step: Vector, trusted_radius: Array) -> Pace:
    """The batch's own ratio may lower the radius, and never raises it."""
    radius = jnp.maximum(jnp.minimum(pace.radius, trusted_radius), 0.5 * pace.radius)
    # A radius that the steps don't reach would grow unchecked.
    radius = jnp.minimum(radius, jnp.maximum(4 * tree.norm(step), 0.5 * radius))
    return pace._replace(last_step=step, radius=radius)

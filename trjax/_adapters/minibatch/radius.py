"""The radius of `minibatch`, from predicted and actual reductions.

The step is s = −radius·d for the direction d, and the model is linear, so it predicts −g·s. Two
actual reductions judge the radius, which shrinks if either finds it too large and else grows.

1. The reduction on the step's own batch. Over the prediction it is the classic ratio, and it
   shows when curvature has spoilt the model. But it is too hopeful, as it counts the fit to that
   batch's noise as a gain.
2. The reduction that lasts, which the losses of later batches show before they are trained on.

On a noisy quadratic, constant steps hold the loss above its minimum by a few times the first
reduction, whatever the Hessian. That excess is proportional to the radius, and the progress that
is still to be made falls with the radius times the steps. Their sum is least when the excess is
like the fall in the loss for each e-fold of steps. So the first reduction is held to a share of
that fall, and the radius decays as fast as the task asks, with no horizon given.

Only differences of losses enter, and only in ratios, so their scale and offset have no effect.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.tree import Vector

_LEAST_RATIO = 0.35
_WARM_UP = 30
"""The steps over which the least ratio comes down from near 1. Long first steps kill ReLUs."""
_WORST = 3
"""A step that raises its own batch's loss by more than so many usual predictions is rejected."""
_SHARE = 0.14
"""The reduction on a step's own batch, as a share of the fall for each e-fold of steps."""
_DOUBT = 10
"""The standard errors of progress that noise may hide, so that a plateau is not the end."""
_GRACE = 80
"""Until about this step the losses are too few to go by, and the share is larger."""
_SPAN = 20
"""The trend of the loss is that of about the last 1/20 of the steps."""
_RECENT = 0.25
"""The weight of the newest step in the means of the reductions."""
_OUTLIER = 20
"""A loss counts as no more than so many usual differences above the mean."""
_CLIMB = 3
"""The loss is climbing if its trend is more than so many usual differences."""
_POWER, _DELAY, _LEAST_GAIN = 4, 40, 1e-3
"""The radius changes no faster than (steps + 40)^±4, or a thousandth a step if that is more."""
_REACH, _REACH_DECAY = 0.095, 0.4
"""Step t is at most 0.095/t^0.4 of the parameters' norm. On flat ground nothing else limits it."""
_FIRST_STEP, _LEAST_SIZE = 2e-3, 0.1
"""Root mean squares: of the first step, and what is added to that of parameters that may be 0."""


class Record(NamedTuple):
    """Running means. The windows of the first three grow with the steps."""

    loss: Array
    older_loss: Array
    """A mean of `loss`, which it trails by the trend."""
    scatter: Array
    """Of the absolute difference between one loss and the next."""
    last_loss: Array
    predicted: Array
    """Of the prediction's size. With momentum the prediction can be negative."""
    shortfall: Array
    """Of the predicted less the actual reduction."""


def typical_size(x: Vector) -> Array:
    return jnp.sqrt(tree.dot(x, x) / tree.size(x)) + _LEAST_SIZE


def is_climbing(record: Record) -> Array:
    return record.loss - record.older_loss > _CLIMB * record.scatter


def limited(radius: Array, step: Array, size: int, x_norm: Array, d_norm: Array) -> Array:
    """The radius for this step, given the norms of the parameters and the direction."""
    first = _FIRST_STEP * size**0.5
    reach = _REACH * step**-_REACH_DECAY * (x_norm + _LEAST_SIZE * size**0.5)
    allowed = jnp.where(radius > 0, jnp.minimum(radius, reach / d_norm), first / d_norm)
    return jnp.where(d_norm > 0, allowed, jnp.fmax(radius, 0))


def is_acceptable(record: Record, predicted: Array, shortfall: Array) -> Array:
    return shortfall - predicted <= _WORST * jnp.maximum(record.predicted, abs(predicted))


def noted(record: Record, step: Array, loss: Array, predicted: Array, shortfall: Array) -> Record:
    def mix(mean: Array, new: Array, weight: Array) -> Array:
        return mean + weight * (new - mean)

    is_seasoned = (step > _SPAN) & (record.scatter > 0)
    loss = jnp.where(is_seasoned, jnp.minimum(loss, record.loss + _OUTLIER * record.scatter), loss)
    fast, slow = 3 * _SPAN / (step + 3 * _SPAN - 1), _SPAN / (step + _SPAN - 1)
    recent, mean_loss = jnp.maximum(_RECENT, 1 / step), mix(record.loss, loss, fast)
    worst = (_WORST + 1) * jnp.maximum(record.predicted, abs(predicted))
    return Record(
        loss=mean_loss,
        older_loss=mix(record.older_loss, mean_loss, slow),
        scatter=mix(record.scatter, jnp.where(step > 1, abs(loss - record.last_loss), 0), fast),
        last_loss=loss,
        predicted=mix(record.predicted, abs(predicted), recent),
        shortfall=mix(record.shortfall, jnp.fmax(jnp.fmin(shortfall, worst), -worst), recent),
    )


def growth(record: Record, step: Array, accepted: Array) -> Array:
    """The factor on the radius."""
    fall = _SPAN * jnp.maximum(record.older_loss - record.loss, 0)
    lasting = _SHARE * (1 + _GRACE / step) * (fall + _DOUBT * record.scatter / jnp.sqrt(step))
    own = jnp.where(step > 1, record.predicted - record.shortfall, 0)
    # Each is about proportional to the radius, and 1 where that is right.
    excess = jnp.fmax(curvature_excess(record, step, _LEAST_RATIO), own / lasting)
    return factor_for(excess, record, step, accepted)


def curvature_excess(record: Record, step: Array, least_ratio: float) -> Array:
    tolerated = (1 - least_ratio) * (step + 0.1 * _WARM_UP) / (step + _WARM_UP)
    return record.shortfall / (tolerated * record.predicted)


def factor_for(excess: Array, record: Record, step: Array, accepted: Array) -> Array:
    vote = jnp.where(record.predicted > 0, jnp.clip(1 - excess, -1, 1), 0)
    return jnp.where(accepted, jnp.exp(vote * (_LEAST_GAIN + _POWER / (step + _DELAY))), 0.5)

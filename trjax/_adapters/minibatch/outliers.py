"""Batches so large that they would swamp the running means and the direction's moments.

A batch's size is the larger of its loss and its gradient's norm times a typical parameter.
It is judged against the largest recent size, not a mean. Once most examples are fitted, a hard one
is any multiple of the mean, and it is the one to learn from.

Only the batches that follow tell an outlier from a lasting change of scale. So the limit widens
with each outlier in a row, and falls back at the first ordinary batch.
"""

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.tree import Vector
from .memory import Memory
from .radius import typical_size

_OUTLIER = 1e3
"""The multiple of the peak beyond which a batch is passed over."""
_WIDENING = 10
"""The factor on the limit for each outlier in a row."""
_DECAY = 0.999
"""The peak fades as Adam's second moments do."""


def batch_size(value: Array, gradients: Vector, x: Vector) -> Array:
    size = jnp.maximum(abs(value), jnp.sqrt(tree.dot(gradients, gradients)) * typical_size(x))
    # The squares of a finite gradient can overflow, and the limit must be able to pass it.
    return jnp.minimum(size, jnp.finfo(size.dtype).max)


def is_outlier(memory: Memory, size: Array) -> Array:
    return (size > _limit(memory)) & (_usual(memory) > jnp.finfo(size.dtype).tiny)


def were_outliers(memory: Memory, size: Array) -> Array:
    """Whether the batches so far dwarf this one."""
    return (size > 0) & (_OUTLIER * size < _usual(memory))


def passed_over(memory: Memory) -> Memory:
    """The outlier's loss counts as the limit that it broke, which widens the next limit."""
    last_loss = memory.record.loss + _limit(memory)
    return memory._replace(record=memory.record._replace(last_loss=last_loss))


def admitted(memory: Memory, size: Array) -> Memory:
    record = memory.record
    follows_outlier = _limit(memory) > _OUTLIER * _usual(memory)
    last_loss = jnp.where(follows_outlier, record.loss, record.last_loss)
    return memory._replace(
        record=record._replace(last_loss=last_loss), peak=jnp.maximum(_DECAY * memory.peak, size)
    )


def _usual(memory: Memory) -> Array:
    return jnp.maximum(memory.peak, abs(memory.record.loss))


def _limit(memory: Memory) -> Array:
    last = abs(memory.record.last_loss - memory.record.loss)
    return jnp.maximum(_OUTLIER * _usual(memory), _WIDENING * last)

"""What `minibatch` remembers, and how that is stored in `MinibatchState.memory`.

The stored arrays are fixed, since checkpoints must load. So two of them hold a sign and a size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.tree import Vector
from .radius import Record


class Memory(NamedTuple):
    record: Record
    sign: Array
    """1 if `direction` keeps the sense of its argument, −1 if it negates it, or 0 until known."""
    peak: Array
    """The size of the largest recent batch."""
    is_negated: Array
    """Whether an earlier link of a chain has been seen to negate the gradient."""
    remainder: Vector
    """What rounding has kept from parameters of less than 32 bits."""


def read(stored: list[Array]) -> Memory:
    means, signed_peak, *remainder = stored
    record = Record(*jnp.unstack(means))
    return Memory(
        record=record._replace(predicted=abs(record.predicted)),
        sign=jnp.sign(signed_peak),
        peak=abs(signed_peak),
        is_negated=record.predicted < 0,
        remainder=remainder,
    )


def write(memory: Memory) -> list[Array]:
    record, sign, peak, is_negated, remainder = memory
    predicted = jnp.where(is_negated, -record.predicted, record.predicted)
    signed_peak = sign * jnp.maximum(peak, jnp.finfo(peak.dtype).tiny)
    return [jnp.stack(record._replace(predicted=predicted)), signed_peak, *remainder]

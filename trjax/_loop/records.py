"""The records of a solve, which show when its progress has ended."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.control import count
from .._linalg.precision import COARSE, HALF, NOISE, ROUGH
from .._linalg.tree import Vector

FLATTER = 0.5
"""The factor on the slope that counts as progress."""
_MOST_STRIDES = 32
"""In a flat enough valley rounding makes strides too, so they may only put off the end."""
_FAR = 10
"""How many times its first length the rounding error of x must be for a solve to be unbounded."""
_STEEP = 0.1
"""The part of its first slope that an unbounded function must still have."""


class Records(NamedTuple):
    """Records to beat, and the scales that the solve has revealed."""

    value: Array
    slope: Array
    """The gradient's max norm in the model's units."""
    radius: Array
    idle: Array
    """The patience that has been used up since a record fell."""
    age: Array
    """The steps and reviews so far, over all calls."""
    extent: Array
    """The largest max norm of any iterate, in the model's units."""
    first_value: Array
    first_slope: Array
    first_length: Array
    """The size of the start, or the length of step that the first model suggested."""


class StepVerdict(NamedTuple):
    is_negligible: Array
    is_final: Array | bool = False
    """Whether the step ends the loop by itself. Otherwise it takes two negligible ones."""


def first_records(value: Array, slope: Array, size: Array) -> Records:
    return Records(value, slope, jnp.zeros_like(value), count(), count(), size, value, slope, size)


def is_unfelt(records: Records, p: Vector, x: Vector, floor: float, eps: float) -> Array:
    """Whether no entry of x can feel the step. None counts as below `floor` × the extent."""
    least = floor * records.extent
    return tree.all_of(lambda p, x: jnp.abs(p) <= 2 * eps * (jnp.abs(x) + least), p, x)


def is_unbounded(
    records: Records, value: Array, slope: Array, eps: float, has_stalled: Array | bool = False
) -> Array:
    """Whether the solve has gone so far down, or so far out, that rounding hides its start.

    Going far out isn't enough, as a sum of squares may have a distant minimiser. The value must be
    well below zero, and the slope must not have faded. If progress `has_stalled` on such a slope,
    x has outgrown its precision, and half as many digits are enough.
    """
    length = jnp.maximum(records.first_length, 1)
    is_too_low = value * eps**2 < -jnp.maximum(first_size(records), 1)
    is_far = records.extent * eps > _FAR * length
    is_far |= has_stalled & (records.extent * eps**HALF > records.first_length)
    is_falling = (value < -jnp.abs(records.first_value)) & (slope > _STEEP * records.first_slope)
    # A steeper fall than the first slope explains may be that into a distant valley.
    is_steady = records.first_slope * records.extent > _STEEP**2 * (records.first_value - value)
    return is_too_low | (is_far & is_falling & is_steady)


def first_size(records: Records) -> Array:
    """Of the value at the start, or of the change that its slope suggests."""
    length = jnp.maximum(records.first_length, 1)
    return jnp.maximum(jnp.abs(records.first_value), records.first_slope * length)


def is_creeping(records: Records, value: Array, length: Array, eps: float) -> Array:
    """Whether short steps slowly chase a value that has all but vanished, yet keeps its digits."""
    is_slow = (value > FLATTER * records.value) & (length <= eps**ROUGH * records.extent)
    return is_slow & (jnp.abs(records.value) < eps**2 * jnp.abs(records.first_value))


def is_stride(
    records: Records, p: Vector, x: Vector, slope: Array, ratio: Array, eps: float
) -> Array:
    """Whether a long step has kept its promise by the gradients, though it may have set no record.

    That is so where a large constant hides the fall, as in a log-likelihood. If the slope is
    steeper than at the start, x is instead falling into a cusp, as of a square root at its bound.
    """
    is_short = is_unfelt(records, p, x, eps**ROUGH, 0.5 * eps**COARSE)
    return ~is_short & (ratio > 0.1) & (ratio < 3) & (slope <= records.first_slope)


def record_step(
    records: Records,
    verdict: StepVerdict,
    *,
    value: Array,
    slope: Array,
    radius: Array,
    size: Array,
    accepted: Array,
    strides: Array,
    patience: int,
    eps: float,
) -> Records:
    """`size` is the max norm of the step's end."""
    is_lower = ~verdict.is_negligible & (value < records.value - NOISE * eps * jnp.abs(value))
    has_advanced = is_lower | (~verdict.is_negligible & (slope < FLATTER * records.slope))
    is_excused = strides & (records.age % max(_MOST_STRIDES // patience, 1) != 0)
    # One negligible step may come from a loosely solved subproblem.
    wasted = jnp.where(verdict.is_negligible, patience // 2 + 1, accepted & ~is_excused)
    # A region that is still opening up may soon allow a step that shows.
    has_record = has_advanced | (radius > records.radius)
    idle = jnp.where(has_record, 0, records.idle + wasted)
    return records._replace(
        value=jnp.where(is_lower, value, records.value),
        slope=jnp.where(has_advanced, slope, records.slope),
        radius=jnp.where(has_record, radius, records.radius),
        idle=jnp.where(verdict.is_final, patience, idle),
        age=records.age + 1,
        extent=jnp.maximum(records.extent, jnp.where(accepted, size, 0)),
    )

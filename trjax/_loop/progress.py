"""The records of a solve, which show when its progress has ended and when it runs away."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.control import count
from .._linalg.tree import Vector

NOISE = 20
"""The rounding units that an objective's value is assumed to be wrong by."""
_FLATTER = 0.5
"""The factor on the slope, or on a vanished value, that counts as progress."""
_STEPS_PER_GRACE = 32
"""A solve that has been slow all along gets one more idle step for every so many."""
_STRIDE_DIGITS, _KEPT = 0.3, (0.1, 3)
"""A stride's least move beside x, as a power of eps, and the range of its ratio."""
_MOST_STRIDES = 32
"""In a flat enough valley rounding makes strides too, so they may only put off the end."""
_FAR = 10
"""How many times its first length a solve's rounding error must be for it to be unbounded."""
_STEEP, _STEADY = 0.1, 0.01
"""The parts of the first slope that must be left, and of the fall that it must explain."""
_FOREVER = 2**30
"""Stored as `idle` where x runs off along a tail, so that a resumed solve still knows."""


class Progress(NamedTuple):
    """Records to beat, and the scales that the solve has revealed."""

    value: Array
    slope: Array
    """The gradient's max norm in the model's units."""
    radius: Array
    idle: Array
    """Steps since a record fell."""
    age: Array
    extent: Array
    """The largest max norm of any iterate, in the model's units."""
    first_value: Array
    first_slope: Array
    first_length: Array


def start_progress(value: Array, slope: Array, size: Array) -> Progress:
    zero = jnp.zeros_like(value)
    return Progress(value, slope, zero, count(), count(), size, value, slope, size)


def is_negligible(progress: Progress, p: Vector, x: Vector, floor: float, eps: float) -> Array:
    """Whether no entry of x can feel the step. None counts as below `floor` × the extent."""
    least = floor * progress.extent
    return tree.all_of(lambda p, x: jnp.abs(p) <= 2 * eps * (jnp.abs(x) + least), p, x)


def is_creeping(progress: Progress, value: Array, length: Array, eps: float) -> Array:
    """Whether short steps slowly chase a value that has all but vanished, yet keeps its digits."""
    is_slow = (value > _FLATTER * progress.value) & (length <= eps**0.25 * progress.extent)
    return is_slow & (jnp.abs(progress.value) < eps**2 * jnp.abs(progress.first_value))


def is_stride(
    progress: Progress, p: Vector, x: Vector, value: Array, promise: Array, ratio: Array, eps: float
) -> Array:
    """Whether a long step has kept its promise by the gradients, though the value can't show it.

    That is so beside a large constant, as in a log-likelihood, where a valley's slope sets few
    records.
    """
    is_hidden = promise <= NOISE * eps * jnp.abs(value)
    is_short = is_negligible(progress, p, x, eps**0.25, 0.5 * eps**_STRIDE_DIGITS)
    return is_hidden & ~is_short & (ratio > _KEPT[0]) & (ratio < _KEPT[1])


def record_step(
    progress: Progress,
    *,
    value: Array,
    slope: Array,
    radius: Array,
    size: Array,
    accepted: Array,
    negligible: Array,
    is_exact: Array,
    strides: Array,
    patience: int,
    eps: float,
) -> Progress:
    lower = ~negligible & (value < progress.value - NOISE * eps * jnp.abs(value))
    flatter = ~negligible & (slope < _FLATTER * progress.slope)
    advanced = lower | flatter
    # A region that is still opening up may soon allow a step that shows.
    wider = radius > progress.radius
    # One negligible step may come from a loosely solved subproblem, so it takes two.
    allowance = _allowance(progress, patience)
    # Steeper than at the start, x is falling into a cusp, as of a square root at its bound.
    strides &= slope <= progress.first_slope
    period = _MOST_STRIDES // patience
    counts = accepted & (~strides | (progress.age % period == 0)) if period > 1 else accepted
    wasted = jnp.where(negligible, jnp.where(is_exact, allowance + 1, (allowance + 2) // 2), counts)
    return progress._replace(
        value=jnp.where(lower, value, progress.value),
        slope=jnp.where(advanced, slope, progress.slope),
        radius=jnp.where(advanced | wider, radius, progress.radius),
        idle=jnp.where(advanced | wider, 0, progress.idle + wasted),
        age=progress.age + 1,
        extent=jnp.maximum(progress.extent, size),
    )


def _allowance(progress: Progress, patience: int) -> Array:
    return patience + progress.age // _STEPS_PER_GRACE


def is_exhausted(progress: Progress, patience: int) -> Array:
    return progress.idle >= _allowance(progress, patience)


def mark_runoff(progress: Progress, runs_off: Array) -> Progress:
    return progress._replace(idle=jnp.where(runs_off, _FOREVER, progress.idle))


def has_run_off(progress: Progress) -> Array:
    return progress.idle >= _FOREVER


def mark_spoilt_row(progress: Progress, row: Array) -> Progress:
    """A solve that can't start has no age, so that leaf can name the residual that is to blame."""
    return progress._replace(age=jnp.where(row >= 0, -1 - row, progress.age))


def spoilt_row(progress: Progress) -> Array:
    """It is negative if there is none."""
    return -1 - progress.age


def is_unbounded(progress: Progress, value: Array, slope: Array, eps: float) -> Array:
    """Whether the solve has gone so far, in value or distance, that rounding hides its start."""
    length = jnp.maximum(progress.first_length, 1)
    reference = jnp.maximum(jnp.abs(progress.first_value), progress.first_slope * length)
    too_low = value * eps**2 < -jnp.maximum(reference, 1)
    return too_low | (
        (progress.extent * eps > _FAR * length) & _is_as_steep(progress, value, slope)
    )


def ran_away(progress: Progress, value: Array, slope: Array, eps: float) -> Array:
    """Whether progress ended only because x outgrew its precision."""
    far = progress.extent * eps**0.5 > progress.first_length
    return far & _is_as_steep(progress, value, slope)


def _is_as_steep(progress: Progress, value: Array, slope: Array) -> Array:
    """Whether the first slope has held all the way here, and well past 0.

    Until then this may be a sum of squares whose minimiser is far away.
    """
    drop = progress.first_value - value
    steady = progress.first_slope * progress.extent > _STEADY * drop
    return (
        (value < -jnp.abs(progress.first_value)) & steady & (slope > _STEEP * progress.first_slope)
    )

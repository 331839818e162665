"""The end of a profile by refits, in which a spring draws the position u towards a target.

A minimiser of f + ½K‖(u − rd)/r‖² also minimises f among the points with its own u. So each refit
gives a point of the profile, and the spring's force is the slope there. That holds for any function
of x and any constraints, with no change of variable. Newton's method on log f against log u then
sets the next reach r, within a bracket. Where u lags behind its target, something blocks it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import loops, tree
from .._linalg.control import count
from .._linalg.precision import COARSE, TIGHT
from .._results.status import first_status
from .rays import End, Ending, Lowest, Ray

_MOST_REFITS = 60
_FIRST_STIFFNESS, _STIFFER = 400.0, 1000.0
"""At first a quadratic profile lags by half a percent, and the refit stays well conditioned."""
_BLOCKED = 0.1
"""The lag at which the spring is too soft for what resists it."""
_CLOSE = 1e-3
"""A last step this long, beside the whole way, leaves an error of about its square."""
_MOST_GROWTH, _SHRINKAGE = 30.0, 1e-4
MOST_NOISE = 0.02
"""In the rise. It moves an end by one percent."""


class Refit(NamedTuple):
    x: Any
    rise: Array
    quantities: Array
    is_settled: Array
    """Whether no lower value is near."""


Pull = Callable[[Any, Ray, Array, Array], Refit]
"""From a start, with the spring's target and the root of its stiffness."""


class _Search(NamedTuple):
    x: Any
    """The last point inside the interval, so that the search follows one valley."""
    reach: Array
    stiffness: Array
    inside: Array
    outside: Array
    end: End
    lowest: Lowest
    refits: Array
    is_falling: Array
    """Whether the last refit lay beyond a peak. The next has no spring, to find the floor there."""


def spring_end(pull: Pull, ray: Ray, x: Any, lowest: Lowest) -> tuple[End, Lowest]:
    one = jnp.ones_like(ray.threshold)
    info = jnp.finfo(one.dtype)

    def advance(last: _Search) -> _Search:
        reach, stiffness = last.reach, last.stiffness
        weight = jnp.where(last.is_falling, 0, jnp.sqrt(stiffness * ray.threshold) / reach)
        found = pull(last.x, ray, reach * ray.direction, weight)
        lowest, no = last.lowest.lower(found.x, found.rise), jnp.zeros((), bool)
        position, rise = ray.position(found.quantities), found.rise / ray.threshold
        u = jnp.sum(ray.direction * position)
        lag = 1 - u / reach
        # The profile's slope in log u, and its exponent.
        slope = stiffness * lag * u / reach
        power, is_inside = slope / rise, rise < 1
        stretch = jnp.where((power > 0) & (rise > 0), -jnp.log(rise) / power, jnp.nan)
        is_blocked = is_inside & (lag > _BLOCKED)

        inside = jnp.where(is_blocked, 0, jnp.where(is_inside, reach, last.inside))
        outside = jnp.where(is_inside, last.outside, reach)
        is_near = (jnp.abs(stretch) <= _CLOSE) & (jnp.abs(rise - 1) <= _CLOSE**0.5)
        has_collapsed = outside <= inside * (1 + _CLOSE**2)
        is_level = jnp.abs(rise - 1) <= jnp.where(has_collapsed, MOST_NOISE, ray.noise)
        is_crossing = is_near | (is_level & (outside < jnp.inf))
        is_wall = jnp.where(u > 0, 1 - rise <= 0.1 * _CLOSE * slope, reach <= info.eps**TIGHT)
        is_level_off = (slope * jnp.log(info.max / reach) < 1 - rise) & ~(
            (power > 0.5) & (rise > ray.noise)
        )
        kind = first_status(
            (is_inside & (u >= info.eps**-COARSE) & (is_level_off | is_blocked), Ending.OPEN),
            ((is_crossing | (is_blocked & is_wall)) & ~found.is_settled, Ending.LOST),
            (is_crossing, Ending.CROSSING),
            (is_blocked & is_wall, Ending.LIMIT),
            (has_collapsed | (last.refits + 1 >= _MOST_REFITS), Ending.LOST),
            otherwise=int(Ending.SOUGHT),
        )
        step = jnp.where(is_near, jnp.expm1(stretch), 0) * position
        end = End(kind, found.quantities[ray.chosen], step, jnp.where(is_crossing, 1, rise))

        farthest = reach * jnp.clip(jnp.maximum(reach, 1 / reach), 2, _MOST_GROWTH)
        guess = u * jnp.exp(stretch) / (1 - jnp.minimum(power / stiffness, 0.5))
        # Where the profile is flat, its exponent is rounding error.
        guess = jnp.where(
            (rise < 0.5) & (outside == jnp.inf), jnp.maximum(guess, 1.5 * reach), guess
        )
        middle = jnp.where(inside > 0, jnp.sqrt(inside) * jnp.sqrt(outside), outside / 4)
        guess = jnp.where((inside < guess) & (guess < outside), guess, middle)
        # A spring that is far too long is too soft, and needs only to be shortened.
        shorter = jnp.where(u > 0, jnp.minimum(2 * u, reach), _SHRINKAGE * reach)
        is_too_soft = is_blocked & (4 * u >= reach) & (stiffness < _STIFFER**2)
        searched = _Search(
            tree.where(is_inside, found.x, last.x),
            jnp.where(is_blocked, shorter, jnp.minimum(guess, farthest)),
            jnp.where(is_too_soft, _STIFFER * stiffness, stiffness),
            inside,
            outside,
            end,
            lowest,
            last.refits + 1,
            is_inside & (rise > ray.noise + _CLOSE) & (slope < -_CLOSE),
        )
        return tree.where(last.is_falling, last._replace(lowest=lowest, is_falling=no), searched)

    bracket, no = (0 * one, jnp.inf * one), jnp.zeros((), bool)
    first = _Search(x, one, _FIRST_STIFFNESS * one, *bracket, End.sought(ray), lowest, count(), no)
    last = loops.while_loop(lambda last: last.end.kind == int(Ending.SOUGHT), advance, first)
    return last.end, last.lowest

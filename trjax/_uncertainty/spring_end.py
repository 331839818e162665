"""The end of a profile by refits, in which a spring draws the position u towards a target.

A minimiser of f + ½K‖(u − rd)/r‖² also minimises f among the points with its own u. So each refit
gives a point of the profile, and the spring's force is the slope there. That holds for any function
of x and any constraints, with no change of variable. The secant method on log f against log r
then sets the next reach r, within a bracket. Where u lags behind its target, something blocks it.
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
_NARROW = 0.05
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


class _Try(NamedTuple):
    """In the ray's units."""

    reach: Array
    stiffness: Array
    position: Array
    along: Array
    """The part of the position that lies along the ray."""
    rise: Array

    @property
    def lag(self) -> Array:
        return 1 - self.along / self.reach

    @property
    def slope(self) -> Array:
        """Of the profile in log u, plus the force of anything that blocks u."""
        return self.stiffness * self.lag * self.along / self.reach

    @property
    def is_blocked(self) -> Array:
        return (self.rise < 1) & (self.lag > _BLOCKED)


class _Search(NamedTuple):
    x: Any
    """The last point inside the interval, so that the search follows one valley."""
    reach: Array
    stiffness: Array
    inside: Array
    outside: Array
    before: _Try
    end: End
    lowest: Lowest
    refits: Array
    is_falling: Array
    """Whether the last refit lay beyond a peak. The next has no spring, to find the floor there."""


def spring_end(pull: Pull, ray: Ray, x: Any, lowest: Lowest) -> tuple[End, Lowest]:
    def advance(last: _Search) -> _Search:
        weight = jnp.sqrt(last.stiffness * ray.threshold) / last.reach
        found = pull(last.x, ray, last.reach * ray.direction, jnp.where(last.is_falling, 0, weight))
        last = last._replace(lowest=last.lowest.lower(found.x, found.rise), refits=last.refits + 1)
        released = last._replace(is_falling=jnp.zeros((), bool))
        return tree.where(last.is_falling, released, _learn(last, ray, found))

    one, no = jnp.ones_like(ray.threshold), jnp.zeros((), bool)
    zero, end = 0 * one, End.sought(ray)
    none = _Try(one, zero, end.step, zero, zero)
    first = _Search(
        x, one, _FIRST_STIFFNESS * one, zero, jnp.inf * one, none, end, lowest, count(), no
    )
    last = loops.while_loop(lambda last: last.end.kind == int(Ending.SOUGHT), advance, first)
    return last.end, last.lowest


def _learn(last: _Search, ray: Ray, found: Refit) -> _Search:
    position, before = ray.position(found.quantities), last.before
    along, rise = jnp.sum(ray.direction * position), found.rise / ray.threshold
    now, is_inside = _Try(last.reach, last.stiffness, position, along, rise), rise < 1
    inside = jnp.where(now.is_blocked, 0, jnp.where(is_inside, now.reach, last.inside))
    outside = jnp.where(is_inside, last.outside, now.reach)

    # The change in log r that would bring the rise to 1, were it a power of r.
    span = jnp.log(now.reach / before.reach)
    has_secant = (before.stiffness == now.stiffness) & (before.rise > 0) & (span != 0)
    power = jnp.where(has_secant, jnp.log(rise / before.rise) / span, now.slope / rise)
    stretch = jnp.where(power > 0, -jnp.log(rise) / power, jnp.nan)
    is_near = has_secant & (jnp.abs(stretch) + jnp.abs(rise - 1) <= _CLOSE)
    is_near &= jnp.abs(stretch * span) <= _CLOSE**2
    # A refit from further away may have missed the valley that this one is in.
    gap = jnp.log(outside / inside)
    is_stale = is_inside & (gap < _NARROW) & ~(stretch < 2 * gap) & (1 - rise > MOST_NOISE)
    outside = jnp.where(is_stale, jnp.inf, outside)
    has_collapsed = outside <= inside * (1 + _CLOSE**2)
    is_level = jnp.abs(rise - 1) <= jnp.where(has_collapsed, MOST_NOISE, ray.noise)
    is_crossing, is_limit = is_near | is_level, _is_limit(now)
    kind = first_status(
        (_is_open(now, ray.noise), Ending.OPEN),
        ((is_crossing | is_limit) & ~found.is_settled, Ending.LOST),
        (is_crossing, Ending.CROSSING),
        (is_limit, Ending.LIMIT),
        (has_collapsed | (last.refits >= _MOST_REFITS), Ending.LOST),
        otherwise=int(Ending.SOUGHT),
    )
    step = jnp.where(is_near, stretch / span, 0) * (position - before.position)
    is_too_soft = now.is_blocked & (4 * along >= now.reach) & (now.stiffness < _STIFFER**2)
    return last._replace(
        x=tree.where(is_inside, found.x, last.x),
        reach=_next_reach(now, stretch, inside, outside),
        stiffness=jnp.where(is_too_soft, _STIFFER * now.stiffness, now.stiffness),
        inside=inside,
        outside=outside,
        before=now,
        end=End(kind, found.quantities[ray.chosen], step, jnp.where(is_crossing, 1, rise)),
        is_falling=is_inside & (rise > ray.noise + _CLOSE) & (now.slope < -_CLOSE),
    )


def _is_limit(now: _Try) -> Array:
    """A profile as steep as the force that it resists would cross at once."""
    is_least = now.reach <= tree.eps(now.reach) ** TIGHT
    return now.is_blocked & jnp.where(
        now.along > 0, 1 - now.rise <= 0.1 * _CLOSE * now.slope, is_least
    )


def _is_open(now: _Try, noise: Array) -> Array:
    """Far out, it grows neither as a power nor as a logarithm that would cross within range."""
    info = jnp.finfo(now.rise.dtype)
    is_power = (now.slope > 0.5 * now.rise) & (now.rise > noise)
    is_level = (now.slope * jnp.log(info.max / now.reach) < 1 - now.rise) & ~is_power
    return (now.rise < 1) & (now.along >= info.eps**-COARSE) & is_level


def _next_reach(now: _Try, stretch: Array, inside: Array, outside: Array) -> Array:
    reach, guess = now.reach, now.reach * jnp.exp(stretch)
    middle = jnp.where(inside > 0, jnp.sqrt(inside) * jnp.sqrt(outside), outside / 4)
    guess = jnp.where((inside < guess) & (guess < outside), guess, middle)
    # Near the estimate a long stride could pass over a peak.
    farthest = reach * jnp.clip(jnp.maximum(reach, 1 / reach), 2, _MOST_GROWTH)
    # A spring that is far too long is too soft, and needs only to be shortened.
    shorter = jnp.where(now.along > 0, jnp.minimum(2 * now.along, reach), _SHRINKAGE * reach)
    return jnp.where(now.is_blocked, shorter, jnp.minimum(guess, farthest))

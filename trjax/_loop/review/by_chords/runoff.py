"""Whether x has only run along a tail, on which the value approaches a limit that it never takes.

Onward from such a point the value doesn't rise, and back along the way it does. The same holds at
the edge of a true plateau, such as a hinge loss has. But there the rise starts all at once, while a
tail leaves the rounding error gradually.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._linalg import loops, tree
from ...._linalg.control import count
from ...._linalg.precision import NOISE
from ...._linalg.tree import Vector
from .chord import Baseline

_ONWARD, _BACK, _MAX_TURNS = 0, 1, 28
_CLEAR = 10
"""How many times the noise the value must have fallen along the way."""


class _Search(NamedTuple):
    """The point at depth d has e⁻ᵈ of the travel behind it."""

    turn: Array
    goes_on: Array
    level: Array
    """The rise that counts as leaving the plateau."""
    whole_rise: Array
    flat_depth: Array
    risen_depth: Array
    is_gradual: Array


def runs_off(
    baseline: Baseline, drift: Vector, whole: Vector, wanted: Array
) -> tuple[Array, Array]:
    """The verdict on the way to x, and the evaluations that it took.

    `drift` is the part of the way that barely changes the value now, and is tried first.
    """

    def try_next(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ways_left, _, looks = carry
        is_tail, more = _is_tail(baseline, tree.where(ways_left == 2, drift, whole), wanted)
        return ways_left - 1, is_tail, looks + more

    first = (count(wanted) * (1 + count(tree.max_abs(drift) > 0)), jnp.zeros((), bool), count())
    return loops.while_loop(lambda carry: (carry[0] > 0) & ~carry[1], try_next, first)[1:]


def _is_tail(baseline: Baseline, travel: Vector, wanted: Array) -> tuple[Array, Array]:
    site, eps = baseline.site, baseline.site.eps
    underflow = jnp.finfo(site.size.dtype).tiny / eps * jnp.maximum(1 / site.unit, 1 / eps)
    # Far from 0, the rounding of x itself shows in the value, and more so at twice the distance.
    coarseness = 3 * jnp.sqrt(site.size * baseline.noise_floor)
    noise = 5 * NOISE * eps * site.size + coarseness + underflow

    def look(last: _Search) -> _Search:
        is_onward, is_back = last.turn == _ONWARD, last.turn == _BACK
        depth = 0.5 * (last.flat_depth + last.risen_depth)
        share = jnp.where(is_onward, 2, jnp.where(is_back, 0, jnp.exp(-depth)))
        probed = site.look(tree.scale(share - 1, travel))
        rise = -probed.fall
        has_risen = ~(rise <= last.level + jnp.where(is_onward, 3 * coarseness, 0))
        # An exponential tail that has fallen by e⁻ᶻ has a logarithmic slope of z, a Gaussian 2z.
        climb = tree.dot(probed.grad, travel)
        steepness = -share * climb / rise
        is_gradual = steepness <= NOISE + 3 * (jnp.log(last.whole_rise) - jnp.log(rise))
        is_inner = ~is_onward & ~is_back
        is_flat = is_onward & ~has_risen & ~(climb > 2 * last.level) & (site.room(travel) > 1)
        return _Search(
            turn=last.turn + 1,
            goes_on=jnp.where(is_onward, is_flat, ~is_back | ~(rise <= _CLEAR * last.level)),
            level=last.level + jnp.where(is_flat, 4 * jnp.maximum(probed.fall, 0), 0),
            whole_rise=jnp.where(is_back & ~jnp.isnan(rise), rise, last.whole_rise),
            flat_depth=jnp.where(is_inner & ~has_risen, depth, last.flat_depth),
            risen_depth=jnp.where(is_inner & has_risen, depth, last.risen_depth),
            is_gradual=jnp.where(is_inner & has_risen, is_gradual, last.is_gradual),
        )

    zero = jnp.zeros_like(noise)
    first = _Search(
        turn=count(_ONWARD),
        goes_on=wanted,
        level=noise,
        whole_rise=zero + jnp.inf,
        flat_depth=zero,
        risen_depth=zero - jnp.log(NOISE * eps),
        is_gradual=jnp.ones((), bool),  # Only a tail is flat all the way to the greatest depth.
    )
    last = loops.while_loop(lambda last: last.goes_on & (last.turn < _MAX_TURNS), look, first)
    return last.goes_on & last.is_gradual, last.turn

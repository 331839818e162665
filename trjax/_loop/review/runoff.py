"""Whether x has only run along a tail, on which the value approaches a limit that it never takes.

Onward from such a point the value doesn't rise, and back along the way it does. The same holds at
the edge of a true plateau, such as a hinge loss has. But there the rise starts all at once, while a
tail leaves the rounding error gradually.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import tree
from ..._linalg.control import count
from ..._linalg.tree import Vector
from ..progress import NOISE
from .chord import Ground

_FIRST_TRY, _ONWARD, _BACK, _MAX_TURNS = -1, 0, 1, 28
_CLEAR = 10
"""How many times the noise the value must have fallen along the way."""


class _Search(NamedTuple):
    """The point at depth d has e⁻ᵈ of the travel behind it."""

    travel: Vector
    turn: Array
    goes_on: Array
    level: Array
    """The rise that counts as leaving the plateau."""
    whole_rise: Array
    flat_depth: Array
    risen_depth: Array
    is_gradual: Array


def runs_off(ground: Ground, drift: Vector, whole: Vector, wanted: Array) -> tuple[Array, Array]:
    """The verdict on the way to x, and the evaluations that it took.

    `drift` is the part of the way that barely changes the value now, and is tried first.
    """
    site, eps = ground.site, ground.site.eps
    underflow = jnp.finfo(site.size.dtype).tiny / eps * jnp.maximum(1 / site.unit, 1 / eps)
    # Far from 0, the rounding of x itself shows in the value, and more so at twice the distance.
    coarseness = 3 * jnp.sqrt(site.size * ground.grain)
    noise = 5 * NOISE * eps * site.size + coarseness + underflow

    def look(last: _Search) -> _Search:
        travel, is_onward, is_back = last.travel, last.turn <= _ONWARD, last.turn == _BACK
        depth = 0.5 * (last.flat_depth + last.risen_depth)
        share = jnp.where(is_onward, 2, jnp.where(is_back, 0, jnp.exp(-depth)))
        sight = site.look(tree.scale(share - 1, travel))
        rise = -sight.fall
        has_risen = ~(rise <= last.level + jnp.where(is_onward, 3 * coarseness, 0))
        # An exponential tail that has fallen by e⁻ᶻ has a logarithmic slope of z, a Gaussian 2z.
        climb = tree.dot(sight.grad, travel)
        steepness = -share * climb / rise
        is_gradual = steepness <= NOISE + 3 * (jnp.log(last.whole_rise) - jnp.log(rise))
        is_inner = ~is_onward & ~is_back
        is_flat = is_onward & ~has_risen & ~(climb > 2 * last.level) & (site.room(travel) > 1)
        tries_again = (last.turn == _FIRST_TRY) & ~is_flat
        goes_on = jnp.where(is_onward, is_flat, ~is_back | ~(rise <= _CLEAR * last.level))
        return _Search(
            travel=tree.where(tries_again, whole, travel),
            turn=jnp.where(is_flat, _BACK, last.turn + 1),
            goes_on=goes_on | tries_again,
            level=last.level + jnp.where(is_flat, 4 * jnp.maximum(sight.fall, 0), 0),
            whole_rise=jnp.where(is_back & ~jnp.isnan(rise), rise, last.whole_rise),
            flat_depth=jnp.where(is_inner & ~has_risen, depth, last.flat_depth),
            risen_depth=jnp.where(is_inner & has_risen, depth, last.risen_depth),
            is_gradual=jnp.where(is_inner & has_risen, is_gradual, last.is_gradual),
        )

    zero, has_drift = jnp.zeros_like(noise), tree.max_abs(drift) > 0
    first = _Search(
        travel=tree.where(has_drift, drift, whole),
        turn=count(jnp.where(has_drift, _FIRST_TRY, _ONWARD)),
        goes_on=wanted,
        level=noise,
        whole_rise=zero + jnp.inf,
        flat_depth=zero,
        risen_depth=zero - jnp.log(NOISE * eps),
        is_gradual=jnp.ones((), bool),  # Only a tail is flat all the way to the greatest depth.
    )
    last, looks = lax.while_loop(
        lambda carry: carry[0].goes_on & (carry[0].turn < _MAX_TURNS),
        lambda carry: (look(carry[0]), carry[1] + 1),
        (first, count()),
    )
    return last.goes_on & last.is_gradual, looks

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
from ..ratio import NOISE
from .site import Site

_ONWARD, _BACK, _MAX_TURNS = 0, 1, 28
_CLEAR = 100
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


def runs_off(site: Site, drift: Vector, travel: Vector, wanted: Array) -> tuple[Array, Array]:
    """The verdict on the way to x, and the evaluations that it took.

    `drift` is the part of the way that barely changes the value now, and is tried first.
    """

    def follow(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, _, looks = carry
        is_tail, more = _is_tail(site, tree.where(turn == 0, drift, travel))
        return turn + 1, is_tail, looks + more

    _, is_tail, looks = lax.while_loop(
        lambda carry: wanted & ~carry[1] & (carry[0] < 2),
        follow,
        (count(tree.max_abs(drift) == 0), jnp.zeros((), bool), count()),
    )
    return is_tail, looks


def _is_tail(site: Site, travel: Vector) -> tuple[Array, Array]:
    tiny = jnp.finfo(site.size.dtype).tiny
    noise = 5 * NOISE * site.eps * site.size + tiny / site.eps / site.unit

    def look(last: _Search) -> _Search:
        is_onward, is_back = last.turn == _ONWARD, last.turn == _BACK
        depth = 0.5 * (last.flat_depth + last.risen_depth)
        share = jnp.where(is_onward, 2, jnp.where(is_back, 0, jnp.exp(-depth)))
        sight = site.look(tree.scale(share - 1, travel))
        rise = -sight.fall
        has_risen = ~(rise <= last.level)
        # An exponential tail that has fallen by e⁻ᶻ has a logarithmic slope of z, a Gaussian 2z.
        climb = tree.dot(sight.grad, travel)
        steepness = -share * climb / rise
        is_gradual = steepness <= NOISE + 3 * (jnp.log(last.whole_rise) - jnp.log(rise))
        is_inner = ~is_onward & ~is_back
        return _Search(
            turn=last.turn + 1,
            goes_on=jnp.where(
                is_onward,
                ~has_risen & ~(climb > 2 * last.level),
                ~is_back | ~(rise <= _CLEAR * last.level),
            ),
            level=last.level + jnp.where(is_onward, 4 * jnp.maximum(sight.fall, 0), 0),
            whole_rise=jnp.where(is_back & ~jnp.isnan(rise), rise, last.whole_rise),
            flat_depth=jnp.where(is_inner & ~has_risen, depth, last.flat_depth),
            risen_depth=jnp.where(is_inner & has_risen, depth, last.risen_depth),
            is_gradual=jnp.where(is_inner & has_risen, is_gradual, last.is_gradual),
        )

    zero = jnp.zeros_like(noise)
    is_open = (tree.max_abs(travel) > 0) & (site.room(travel) > 1)
    last = lax.while_loop(
        lambda last: last.goes_on & (last.turn < _MAX_TURNS),
        look,
        _Search(
            count(), is_open, noise, zero + jnp.inf, zero, zero - 2 * jnp.log(site.eps), zero > 0
        ),
    )
    return last.goes_on & last.is_gradual, last.turn

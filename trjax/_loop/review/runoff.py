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


def runs_off(site: Site, travel: Vector, wanted: Array) -> tuple[Array, Array]:
    """The verdict on the ray that led to x by `travel`, and the evaluations that it took."""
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
        steepness = -share * tree.dot(sight.grad, travel) / rise
        is_gradual = steepness <= NOISE + 3 * (jnp.log(last.whole_rise) - jnp.log(rise))
        is_inner = ~is_onward & ~is_back
        return _Search(
            turn=last.turn + 1,
            goes_on=jnp.where(is_onward, ~has_risen, ~is_back | ~(rise <= _CLEAR * last.level)),
            level=last.level + jnp.where(is_onward, 4 * jnp.maximum(sight.fall, 0), 0),
            whole_rise=jnp.where(is_back & ~jnp.isnan(rise), rise, last.whole_rise),
            flat_depth=jnp.where(is_inner & ~has_risen, depth, last.flat_depth),
            risen_depth=jnp.where(is_inner & has_risen, depth, last.risen_depth),
            is_gradual=jnp.where(is_inner & has_risen, is_gradual, last.is_gradual),
        )

    zero = jnp.zeros_like(noise)
    is_open = wanted & (tree.max_abs(travel) > 0) & (site.room(travel) > 1)
    last = lax.while_loop(
        lambda last: last.goes_on & (last.turn < _MAX_TURNS),
        look,
        _Search(
            count(), is_open, noise, zero + jnp.inf, zero, zero - 2 * jnp.log(site.eps), zero > 0
        ),
    )
    return last.goes_on & last.is_gradual, last.turn

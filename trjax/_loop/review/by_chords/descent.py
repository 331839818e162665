"""Whether the value really falls along the step that a survey has found."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._linalg import loops, tree
from ...._linalg.control import count
from ...._linalg.precision import NOISE
from ...._models.objective import Point
from ..site import Site
from .chord import Survey, diagonal_energy_of

_MAX_TRIES = 12
_SHORTEN = 0.25
_SUFFICIENT = 0.1
"""The part of the promised fall that must come true."""
_POLISHED = 0.01
_TYPICAL = 0.2
"""The rounding error of a sum is seldom more than this part of its bound."""


class Descent(NamedTuple):
    point: Point
    found: Array
    fraction: Array
    """Of the step, for the next try. It is 0 for the try at zero."""
    tries: Array


def descend(
    site: Site, survey: Survey, wanted: Array, *, may_shorten: Array, polishes: Array
) -> Descent:
    """Backtrack along the step, after one try with the entries that are fading set to 0.

    With `polishes` the value has nothing left to show, and the whole step must flatten the slope.
    """
    eps, to_zero = site.eps, site.way_to_zero(survey.step)
    noise = NOISE * eps * site.size
    # Far out along a flat direction, the terms that cancel leave errors that can pass for a fall.
    blur = (
        _TYPICAL * eps * jnp.sqrt(diagonal_energy_of(survey.step, survey.root_diagonal) * site.size)
    )

    def attempt(last: Descent) -> Descent:
        is_zero = last.fraction == 0
        probed = site.look(tree.where(is_zero, to_zero, tree.scale(last.fraction, survey.step)))
        promised = survey.gain * jnp.where(is_zero | ~may_shorten, 0.5, _SUFFICIENT * last.fraction)
        fraction = jnp.where(is_zero, 1, _SHORTEN * last.fraction)
        found = probed.fall > noise + jnp.maximum(promised, last.fraction * blur)
        is_flatter = tree.max_abs(probed.grad) < _POLISHED * tree.max_abs(site.grad)
        found = jnp.where(polishes, is_flatter & (probed.fall > -noise), found)
        return Descent(probed.point, found, fraction, last.tries + 1)

    def goes_on(last: Descent) -> Array:
        could_show = (last.fraction == 0) | (2 * last.fraction * survey.gain > noise)
        could_show &= may_shorten | (last.fraction == 0) | (last.fraction == 1)
        searches = wanted & ~last.found & could_show & (last.tries < _MAX_TRIES)
        return jnp.where(polishes, last.tries == 0, searches)

    first = (polishes | (tree.max_abs(to_zero) == 0)).astype(noise.dtype)
    return loops.while_loop(
        goes_on, attempt, Descent(site.point, jnp.zeros((), bool), first, count())
    )

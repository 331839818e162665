"""What the value does along lines on which the model can't be trusted.

Bisection finds where the value first changes by more than its noise. The shape of that edge tells a
minimiser's wall from a tail, on which the value only approaches a limit. The same edge bounds a
true plateau, such as a hinge loss has. But there the slope starts all at once, while on a tail it
has only faded.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._linalg import loops, tree
from ...._linalg.control import count
from ...._models.objective import Point
from ..site import Site

NO_EDGE, ABRUPT, UNDEFINED, SLOPING, QUADRATIC, GRADUAL = range(6)
"""Kinds of edge. Beyond an undefined one the function isn't finite."""

CLEAR, WINDOW = 10, 1000
"""An edge is judged where the change is between these multiples of the noise."""
_RETREAT, _VANISHED = 5, 1e-3
"""From the edge, a step back by so many times change/slope leaves e⁻⁵ of an exponential's slope.
It leaves none of a power's, up to the fourth."""
_SUFFICIENT = 0.1
"""The part of the fall that the first slope promises which must come true."""


class Lines(NamedTuple):
    edges: Array
    """For each line."""
    ends: Array
    """The change in the value at the far end of each, and in a second row the slope there."""
    lowest: Point
    """The lowest point that has been met, or the site's own."""
    fall: Array
    line: Array
    """On which it lies."""
    evaluations: Array


class _Search(NamedTuple):
    t: Array
    """The multiple of the step to try next."""
    near: Array
    far: Array
    """The value is as at the site at the first of these, and has changed at the second."""
    change: Array
    slope: Array
    """Both at `far`."""
    is_checking: Array
    tries: Array
    is_pending: Array
    found: Lines


class Noise(NamedTuple):
    """On each line."""

    value: Array
    slope: Array


def probe_lines(site: Site, steps: Array, noises: Noise, rounding: Array, wanted: Array) -> Lines:
    """Each row of `steps` that is wanted, from the site to its end.

    A fall must exceed the line's noise, or only `rounding` if the slope at the site explains it.
    One that the slope contradicts shows a wrong gradient, which would give no way on from there.
    """
    most_tries = jnp.finfo(steps.dtype).nmant

    def look(last: _Search) -> _Search:
        line, t, is_checking, found = (
            jnp.argmax(last.is_pending),
            last.t,
            last.is_checking,
            last[-1],
        )
        step, noise = steps[line], noises.value[line]
        probed = site.look(t * step)
        change, slope = -probed.fall, tree.dot(probed.grad, step)

        promised = -t * tree.dot(site.grad, step)
        is_explained = (probed.fall >= _SUFFICIENT * promised) & (probed.fall <= 2 * promised)
        least = jnp.where(is_explained, rounding, CLEAR * noise)
        is_lower = (probed.fall > jnp.maximum(found.fall, least)) & (-promised < probed.fall)

        has_changed = ~(jnp.abs(change) <= CLEAR * noise)
        near, far = jnp.where(has_changed, last.near, t), jnp.where(has_changed, t, last.far)
        edge_change, edge_slope = tree.where(
            has_changed, (change, slope), (last.change, last.slope)
        )
        is_located = (jnp.abs(edge_change) <= WINDOW * noise) | (last.tries >= most_tries)
        retreat = far - _RETREAT * jnp.abs(edge_change / edge_slope)
        is_over = is_checking | ((last.tries == 0) & ~has_changed)

        # The degree of the power that has this change and this slope.
        degree = last.far * last.slope / last.change
        edge = jnp.where(degree < 1.5, SLOPING, jnp.where(degree < 3, QUADRATIC, GRADUAL))
        edge = jnp.where(jnp.isnan(last.change), UNDEFINED, edge)
        # A tail that has been rounded to nothing starts with a jump in the value.
        is_jump = jnp.abs(last.change / last.slope) > WINDOW * (last.far - last.near)
        is_gone = jnp.abs(slope) <= jnp.minimum(_VANISHED * jnp.abs(last.slope), noises.slope[line])
        # A line that has met a bound is bent there, which is an edge too.
        is_abrupt = (is_gone & ~is_jump & ~jnp.isnan(change)) | (last.far > site.room(step))
        edge = jnp.where(is_checking, jnp.where(is_abrupt, ABRUPT, edge), NO_EDGE)

        here = jnp.arange(len(steps)) == line
        edges = jnp.where(here, count(edge), found.edges)
        ends = jnp.where(
            (here & (last.tries == 0))[None], jnp.stack([change, slope])[:, None], found.ends
        )
        following = jnp.where(is_located, jnp.where(retreat > -1, retreat, far), 0.5 * (near + far))
        lowest = tree.where(is_lower, (probed.point, probed.fall, count(line)), found[2:5])
        return _Search(
            t=jnp.where(is_over, 1, following),
            near=jnp.where(is_over, 0, near),
            far=far,
            change=edge_change,
            slope=edge_slope,
            is_checking=is_located & ~is_over,
            tries=jnp.where(is_over, 0, last.tries + 1),
            is_pending=last.is_pending & ~(here & is_over),
            found=Lines(edges, ends, *lowest, found.evaluations + 1),
        )

    zero, no = jnp.zeros_like(rounding), jnp.zeros((), bool)
    edges = jnp.full(len(steps), NO_EDGE, jnp.int32)
    none = Lines(edges, jnp.zeros((2, len(steps)), zero.dtype), site.point, zero, count(), count())
    first = _Search(zero + 1, zero, zero, zero, zero, no, count(), wanted, none)
    return loops.while_loop(lambda last: jnp.any(last.is_pending), look, first).found

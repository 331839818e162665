"""A survey of every direction: the coordinates, each made conjugate to those before it.

This is Cholesky's method by gradient differences, so no choice of units affects it. Each pivot is
measured on its own chord, and keeps its digits up to a condition number of about 1/eps².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import dense, tree
from ..._linalg.tree import Vector
from .chord import Ground, Survey, best_move, measure


class _Sweep(NamedTuple):
    steps: Array
    """Row j is the chord of coordinate j at unit energy, or 0."""
    changes: Array
    urgency: Array
    """Positive for the coordinates still to do."""
    survey: Survey
    drift: Vector


def sweep(ground: Ground, travel: Vector, wanted: Array) -> tuple[Survey, Vector]:
    """The survey, and the part of `travel` that lies along directions which barely bend."""
    site, eps = ground.site, ground.site.eps
    like, size = site.x, tree.size(site.x)
    x, response, travelled = map(tree.flatten, (like, ground.response, travel))
    is_free = tree.flatten(site.domain.is_free(site.point.x))
    lengths = jnp.sqrt(ground.aim / response) * jnp.sqrt(jnp.abs(x))
    fallback = eps**0.5 * jnp.where(x == 0, tree.nonzero(site.extent), jnp.abs(x))
    lengths = jnp.where((lengths > 0) & (lengths < jnp.inf), lengths, fallback)

    def advance(last: _Sweep) -> _Sweep:
        j = jnp.argmax(last.urgency)
        here = jnp.arange(size) == j

        def conjugate(s: Vector, y: Vector) -> tuple[Vector, Vector, Array]:
            overlaps = dense.matvec(last.steps, tree.flatten(y))
            known = (dense.matvec(rows.T, overlaps) for rows in (last.steps, last.changes))
            s, y = tree.subtract((s, y), tuple(tree.unflatten(part, like) for part in known))
            return s, y, tree.dot(overlaps, overlaps)

        overlaps = lengths[j] * last.changes[:, j]
        direction = jnp.where(here, lengths, 0) - dense.matvec(last.steps.T, overlaps)
        direction = tree.unflatten(direction, like)
        # A variable on a bound counts if the way down leads inward once the others have adjusted.
        is_uphill = tree.dot(site.grad, direction) > 0
        way_down = tree.where(is_uphill, tree.scale(-1, direction), direction)
        is_open = is_free[j] | (site.room(way_down) > 0)
        # On a tail the slope is lost in rounding, and only the way onward is flat.
        onward = tree.where(travelled[j] < 0, tree.scale(-1, direction), direction)
        direction = tree.where(is_free[j], onward, way_down)
        chord = measure(ground, direction, last.survey.roots, conjugate, is_open)

        weight = jnp.where(chord.is_curved, lax.rsqrt(chord.energy), 0)
        s, y = tree.flatten(chord.s), tree.flatten(chord.y)
        roots = jnp.hypot(tree.flatten(last.survey.roots), weight * y)
        survey = last.survey._replace(roots=tree.unflatten(roots, like))
        slope = tree.dot(site.grad, chord.s)
        move = best_move(ground, chord, slope, jnp.abs(slope), survey.roots)

        span = jnp.maximum(jnp.abs(travelled[j]), 0.01 * tree.max_abs(travelled)) / s[j]
        is_soft = (s[j] != 0) & (chord.energy * span * span <= eps**0.5 * site.size)
        return _Sweep(
            steps=jnp.where(here[:, None], weight * s[None, :], last.steps),
            changes=jnp.where(here[:, None], weight * y[None, :], last.changes),
            urgency=jnp.where(here, 0, last.urgency),
            survey=survey.extended(chord, move),
            drift=tree.add_scaled(last.drift, jnp.where(is_soft, travelled[j] / s[j], 0), chord.s),
        )

    empty, nothing = jnp.zeros((size, size), x.dtype), tree.zeros_like(like)
    last = lax.while_loop(
        lambda last: wanted & jnp.any(last.urgency > 0),
        advance,
        _Sweep(empty, empty, 1 + is_free.astype(jnp.int32), Survey.start(nothing), nothing),
    )
    return last.survey, last.drift

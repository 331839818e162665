"""A survey of every direction: the coordinates, each made conjugate to those before it.

This is Cholesky's method by gradient differences, so no choice of units affects it. Each pivot is
measured on its own chord, and keeps its digits up to a condition number of about 1/eps².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._linalg import dense, loops, tree
from ...._linalg.precision import HALF
from .chord import Baseline, Survey, best_move, measure


class _Sweep(NamedTuple):
    steps: Array
    """Row j is the chord of coordinate j at unit energy, or 0."""
    changes: Array
    urgency: Array
    """Positive for the coordinates still to do."""
    residual: Array
    """The gradient that the moves so far would leave."""
    survey: Survey
    drift: Array


def sweep(baseline: Baseline, travel: Array, wanted: Array) -> tuple[Survey, Array]:
    """The survey, and the part of `travel` that lies along directions which barely bend."""
    site, eps = baseline.site, baseline.site.eps
    x, response, is_free, size = site.x, baseline.response, site.is_free, len(travel)
    lengths = jnp.sqrt(baseline.aim / response) * jnp.sqrt(jnp.abs(x))
    fallback = eps**HALF * jnp.where(x == 0, tree.nonzero(site.extent), jnp.abs(x))
    lengths = jnp.where((lengths > 0) & (lengths < jnp.inf), lengths, fallback)

    def advance(last: _Sweep) -> _Sweep:
        j = jnp.argmax(last.urgency)
        here = jnp.arange(size) == j

        def conjugate(s: Array, y: Array) -> tuple[Array, Array, Array]:
            overlaps = dense.matvec(last.steps, y)
            known_s, known_y = (
                dense.matvec(rows.T, overlaps) for rows in (last.steps, last.changes)
            )
            return s - known_s, y - known_y, tree.dot(overlaps, overlaps)

        overlaps = lengths[j] * last.changes[:, j]
        direction = jnp.where(here, lengths, 0) - dense.matvec(last.steps.T, overlaps)
        # A variable on a bound counts if the way down leads inward once the others have adjusted.
        way_down = jnp.where(tree.dot(site.grad, direction) > 0, -direction, direction)
        is_open = is_free[j] | (site.room(way_down) > 0)
        # On a tail the slope is lost in rounding, and only the way onward is flat.
        onward = jnp.where(travel[j] < 0, -direction, direction)
        direction = jnp.where(is_free[j], onward, way_down)
        chord = measure(baseline, direction, last.survey.root_diagonal, conjugate, is_open)

        s, y, weight = chord.s, chord.y, jnp.where(chord.is_curved, lax.rsqrt(chord.energy), 0)
        survey = last.survey._replace(
            root_diagonal=jnp.hypot(last.survey.root_diagonal, weight * y)
        )
        # What is left of the stiff slopes spoils the first, and the errors in their y the second.
        slope, reduced = tree.dot(site.grad, s), tree.dot(last.residual, s)
        slope = jnp.where(jnp.abs(reduced) < jnp.abs(slope), reduced, slope)
        move = best_move(baseline, chord, slope, jnp.abs(slope), survey.root_diagonal)

        span = jnp.maximum(jnp.abs(travel[j]), 0.01 * tree.max_abs(travel)) / s[j]
        # Either the way along it changes no digit of the value, or Newton's step still goes on.
        goes_on = move.is_real & (jnp.abs(move.length) >= 0.01 * jnp.abs(span))
        is_level = chord.energy * span * span <= 100 * eps * site.size
        is_soft = (s[j] != 0) & (~chord.is_curved | is_level | goes_on)
        return _Sweep(
            steps=jnp.where(here[:, None], weight * s[None, :], last.steps),
            changes=jnp.where(here[:, None], weight * y[None, :], last.changes),
            urgency=jnp.where(here, 0, last.urgency),
            residual=last.residual + move.length * y,
            survey=survey.extended(chord, move, eps),
            drift=tree.add_scaled(last.drift, jnp.where(is_soft, travel[j] / s[j], 0), chord.s),
        )

    empty, nothing = jnp.zeros((size, size), x.dtype), jnp.zeros_like(x)
    last = loops.while_loop(
        lambda last: wanted & jnp.any(last.urgency > 0),
        advance,
        _Sweep(
            empty, empty, 1 + is_free.astype(jnp.int32), site.grad, Survey.start(nothing), nothing
        ),
    )
    return last.survey, last.drift

"""What the value does on both sides of x, along the directions that the model doesn't determine."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._linalg.precision import HALF, NOISE, ROUGH
from ..site import FLAT, Site
from .lines import (
    ABRUPT,
    CLEAR,
    GRADUAL,
    NO_EDGE,
    QUADRATIC,
    SLOPING,
    WINDOW,
    Lines,
    Noise,
    probe_lines,
)
from .survey import SOME, Scales, Survey


class Sides(NamedTuple):
    """Each array but the last has an entry for each direction."""

    is_tail: Array
    """Whether the value is level one way, and changes only gradually the other."""
    is_followed: Array
    """Whether it is a tail along which the solve has come."""
    is_explained: Array
    """Whether a hinge, or a curvature that the model leaves out, is why the model is singular."""
    is_sloping: Array
    """Whether the value rises in proportion to the distance, as from a kink."""
    is_valley: Array
    """Whether the slopes at both ends are as the model says, and so not made of rounding."""
    may_curve: Array
    """Whether a valley may bend away from the line, as a symmetry's or a tail's can."""
    is_straight: Array
    """Whether terms cancel all along the line, or it has walls on both sides and no such terms."""
    is_guess: Array
    """Whether the lowest point lies across a plateau that the solve has never moved on."""


def probe_sides(
    site: Site, survey: Survey, scales: Scales, descends: Array, doubts: Array, may_bend: Array
) -> tuple[Lines, Sides]:
    """The lines are Newton's step, the way to 0, and both ways along each doubtful direction.

    The solve's whole way is one more, since where all slopes have faded the model knows no tail.
    A direction that is not in doubt, but `may_bend`, is asked only whether it is straight.
    """
    eps, spans, newton = site.eps, survey.spans, survey.step()[0]
    steps = jnp.append(spans[:, None] * survey.directions.rows, survey.travel[None], axis=0)
    steps = jnp.concatenate([newton[None], site.way_to_zero(newton)[None], steps, -steps])
    # Far along a flat direction, its own rounding shows.
    far = jnp.sum((FLAT * eps * steps * survey.directions.root_diagonal[None, :]) ** 2, axis=1)
    slope_noise = jnp.sqrt(far) * jnp.sqrt(scales.value + scales.diagonal_energy)
    noise, rounding = Noise(scales.noise + far, slope_noise), NOISE * eps * scales.value
    descents = descends & jnp.any(steps[:2] != 0, axis=1)
    wanted = jnp.append(descents, jnp.tile(jnp.append(doubts | may_bend, jnp.any(doubts)), 2))
    lines = probe_lines(site, steps, noise, rounding + scales.floor, wanted)

    # The first row of each is onward, and the second back.
    shapes, changes, slopes, noises, rooms = (
        each[2:].reshape(2, -1)
        for each in (lines.edges, *lines.ends, noise.value, jax.vmap(site.room)(steps))
    )
    changes, edges = jnp.abs(changes), jnp.where(jnp.append(doubts, True)[None], shapes, NO_EDGE)
    # Only a plateau that is quite level ends abruptly.
    is_steep = (edges >= SLOPING) | ((edges == ABRUPT) & (edges[::-1] >= SLOPING))
    is_steep &= ~(changes <= CLEAR**2 * changes[::-1])
    # Beside a value of 0, even the error in a direction shows.
    slight = jnp.where(scales.is_nil, eps**-HALF, WINDOW) * noises
    is_tail = jnp.any((changes <= slight) & (rooms > 1) & is_steep[::-1], axis=0)
    has_travelled = jnp.append(survey.has_travelled, True)
    is_guess = (is_tail & ~has_travelled)[(lines.line - 2) % len(is_tail)] & (lines.line >= 2)
    # A way that is nearly a symmetry's rises a little onward, which a tail never does.
    rises = (lines.ends[0, len(spans) + 2] > CLEAR * noises[0, -1]) & ~scales.is_nil
    has_run_off = is_tail[-1] & is_steep[1, -1] & ~rises
    is_tail, edges, slopes, noises = is_tail[:-1], edges[:, :-1], slopes[:, :-1], noises[:, :-1]
    is_tail |= has_run_off & doubts & ~jnp.any(is_tail)
    is_abrupt, is_quadratic = jnp.any(edges == ABRUPT, axis=0), jnp.all(edges == QUADRATIC, axis=0)
    is_level = jnp.all((edges == NO_EDGE) & (noises <= eps**ROUGH * scales.value), axis=0)
    here, bend = survey.slopes * spans, survey.directions.energies * spans * spans
    mismatch = jnp.maximum(jnp.abs(slopes[0] - bend - here), jnp.abs(slopes[1] - bend + here))
    # A constraint that has no multiplier may end the fall at once, and yet not balance its slope.
    blur = eps * jnp.sqrt(survey.directions.diagonal_energies * scales.diagonal_energy)
    is_unbalanced = jnp.abs(here) > jnp.abs(bend) + CLEAR * scales.noise + blur * jnp.abs(spans)
    is_unbalanced &= doubts & ~scales.is_nil & (blur > 0)
    terms, shapes = survey.directions.diagonal_energies * spans * spans, shapes[:, :-1]
    is_valley = (shapes != ABRUPT) & (shapes != GRADUAL) & (terms > WINDOW * scales.noise)[None]
    cancels = (terms > 0) & (survey.softness < SOME)
    is_straight = jnp.where(cancels[None], is_valley, shapes > NO_EDGE)
    return lines, Sides(
        is_tail=is_tail,
        is_followed=is_tail & (survey.has_travelled | has_run_off),
        is_explained=(is_abrupt & jnp.all(edges <= ABRUPT, axis=0)) | is_quadratic,
        is_sloping=(jnp.any(edges == SLOPING, axis=0) | is_unbalanced) & ~is_tail,
        is_valley=mismatch < 0.5 * (jnp.abs(here) + bend),
        may_curve=doubts & ~is_level & ~is_abrupt & ~is_quadratic,
        is_straight=(doubts | may_bend) & jnp.all(is_straight, axis=0),
        is_guess=is_guess,
    )

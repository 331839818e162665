"""The optimality test for a model that is exact: the true Hessian, or a fit's JᵀJ.

The model *determines* a variable if it is clearly curved along that variable's direction, and its
Newton step there is short. If it determines them all and promises no fall, that is the proof. Each
other direction is doubtful, and is probed both ways, as far as x is large or has come.
"""

import jax.numpy as jnp
from jax import Array

from ...._linalg import tree
from ...._linalg.control import count
from ...._linalg.precision import FINE, HALF, NOISE, ROUGH, TIGHT
from ...._results.reason import Finding, Reason, status_of
from ...._results.status import Status, first_status
from ..records import CREEPING, MAX_DESCENTS, Past, Review
from ..site import FLAT, SAMPLES, Site
from .directions import PRODUCTS
from .lines import CLEAR
from .rank import has_lost_rank
from .sides import Sides, probe_sides
from .survey import SOME, Scales, Survey, survey_model

_DRIFT = 50
"""A growth that only a slope can have driven."""


def review_by_model(site: Site, past: Past, wanted: Array) -> Review:
    eps, start, first_value = site.eps, site.in_own_units(past.start), jnp.abs(past.first_value)
    survey, scales = survey_model(site, start, past.first_value - site.point.value, wanted)
    (step, gain), is_creeping = survey.step(), past.descents >= CREEPING
    stride = tree.max_abs(survey.directions.root_diagonal * step) / jnp.sqrt(scales.diagonal_energy)
    is_faint = (scales.value < eps**2 * first_value) & (stride <= eps**ROUGH)
    # Unless the value or x has vanished, or is doing so, it is only the start that was high.
    has_vanished = scales.value <= eps * scales.diagonal_energy
    has_vanished |= tree.max_abs(site.x) <= eps * site.extent
    is_faint &= has_vanished | (gain > SOME * scales.value)
    descends = wanted & ~(gain <= eps**TIGHT * scales.value + NOISE * scales.floor)
    descends &= ~(is_faint & is_creeping)
    doubts = wanted & past.has_ended & survey.directions.is_open & ~survey.is_determined
    if site.has_jacobian and len(site.local.factor) < len(start):
        doubts &= ~scales.is_nil  # With more variables than rows, some may well be saturated.

    # Unlike a sum of squares, another value may be the difference of large terms.
    samples = (descends | jnp.any(doubts)) & (not site.has_jacobian)
    if not site.has_jacobian:
        scales = scales._replace(measured=site.value_noise(samples))
    is_ranked = _is_ranked(site, survey, scales, start)
    may_bend = wanted & past.has_ended & ~is_ranked & (not site.has_jacobian)
    lines, sides = probe_sides(site, survey, scales, descends, doubts, may_bend)
    # If the value is 0, only a tail that the solve has followed says that it never gets there.
    is_tail = jnp.any(jnp.where(scales.is_nil, sides.is_followed, sides.is_tail))
    has_fallen = lines.fall > jnp.where(past.has_ended, 0, 0.5 * gain)
    # A descent along a tail would only go further out, to where nothing can be told any more.
    is_spent = is_tail & ((scales.value < eps * first_value) | is_creeping)
    has_descent = has_fallen & ~sides.is_guess & ~is_spent & (past.descents < MAX_DESCENTS)

    is_judged = wanted & past.has_ended & ~has_descent
    may_curve = sides.may_curve & ~survey.is_short & ~scales.is_nil
    has_drifted = _has_drifted(survey, site.x, start) & (not site.has_jacobian)
    is_suspect = ~jnp.any(sides.is_explained) | jnp.any(doubts & has_drifted)
    is_ranked |= may_bend & sides.is_straight
    rank = jnp.sum(site.is_free & is_ranked)
    is_suspect &= is_judged & ~jnp.all(is_ranked) & ~is_tail & ~scales.is_nil
    has_lost, jacobians = has_lost_rank(site, start, rank, is_suspect)
    is_minimal = (_is_slight(site, survey, scales) | (is_faint & is_creeping)) & ~has_fallen
    is_minimal &= ~jnp.any(sides.is_sloping | (may_curve & is_creeping))
    reason = first_status(
        (~is_judged, Reason.NO_PROGRESS),
        (jnp.any(sides.is_followed), Reason.RAN_OFF),
        (is_tail | has_lost, Reason.NO_EFFECT),
        (~_is_resolved(site, survey, scales, sides, start), Reason.ILL_CONDITIONED),
        (~is_minimal, Reason.NO_PROGRESS),
        (jnp.any(may_curve & has_drifted), Reason.RAN_OFF),
        (jnp.any(doubts), Reason.NO_DESCENT),
        otherwise=Reason.NEWTON_STEP,
    )
    blamed = jnp.where(jnp.any(sides.is_followed), sides.is_tail, doubts | (has_lost & ~is_ranked))
    moves = jnp.abs(survey.directions.rows / survey.onward[None, :])
    is_involved = moves >= SOME**3 * jnp.max(moves, axis=1, keepdims=True)
    return Review(
        finding=Finding(reason, site.split(jnp.any(blamed[:, None] & is_involved, axis=0))),
        has_descent=has_descent,
        is_faint=is_faint,
        point=tree.where(has_descent, lines.lowest, site.point),
        evaluations=lines.evaluations + jacobians + SAMPLES * count(samples),
        products=count(wanted) * (0 if site.has_jacobian else PRODUCTS * len(start)),
        is_lowest=status_of(reason) == Status.CONVERGED,
    )


def _is_ranked(site: Site, survey: Survey, scales: Scales, start: Array) -> Array:
    """Which directions count towards the model's rank.

    A variable that has stayed at 0 has no length, and counts if its step is short beside x.
    """
    steps = jnp.abs(survey.moves * jnp.diagonal(survey.directions.rows))
    is_firm = (survey.softness > site.eps**FINE) & (steps <= site.eps**HALF * site.extent)
    counts = survey.is_determined | (is_firm & (start == 0))
    if not site.has_jacobian:
        # Beside a valley that bends, the Hessian has a false curvature that grows with the gap.
        gap = jnp.sqrt(survey.step()[1] + scales.floor)
        shown = survey.softness * jnp.sqrt(survey.directions.energies) * jnp.abs(survey.spans)
        counts = (counts | survey.is_short) & (shown > CLEAR * gap)
    return counts | ~site.is_free


def _has_drifted(survey: Survey, x: Array, start: Array) -> Array:
    """Whether some of the variables in each direction have grown far more than the others.

    Along a symmetry there is no slope to drive them apart. If a product a·b grows, both do.
    """
    rows = jnp.abs(survey.directions.rows)
    parts = rows * survey.directions.root_diagonal[None, :]
    is_involved = parts > SOME * jnp.max(parts, axis=1, keepdims=True)
    is_involved |= rows * jnp.abs(survey.spans)[:, None] > SOME * jnp.abs(x)[None, :]
    sizes = jnp.maximum(jnp.abs(x), jnp.maximum(tree.max_abs(start), 1))[None, :]
    least = jnp.min(jnp.where(is_involved, sizes, jnp.inf), axis=1)
    return jnp.max(is_involved * sizes, axis=1) > _DRIFT * least


def _is_slight(site: Site, survey: Survey, scales: Scales) -> Array:
    """Whether noise can explain the slopes along the directions that the model determines."""
    (step, gain), eps = survey.step(survey.is_determined), site.eps
    roots = survey.directions.root_diagonal
    reach = tree.max_abs(roots * survey.onward) + jnp.sqrt(scales.value)
    allowed = eps**FINE * jnp.sqrt(survey.directions.diagonal_energies) * reach
    is_level = jnp.all(~survey.is_determined | (jnp.abs(survey.slopes) <= allowed))
    # JᵀJ leaves out the curvature of a large residual, and so overstates the step.
    is_level |= site.has_jacobian & (gain <= eps**TIGHT * scales.value)
    return is_level & (
        (
            gain
            <= eps**HALF * scales.value + NOISE * scales.floor + eps ** (2 * TIGHT) * scales.signal
        )
        | (tree.max_abs(roots * step) <= eps**HALF * jnp.sqrt(scales.diagonal_energy))
        | (tree.max_abs(step) <= eps**TIGHT * site.extent)
    )


def _is_resolved(site: Site, survey: Survey, scales: Scales, sides: Sides, start: Array) -> Array:
    """Whether the dtype can settle the question.

    Near the rounding level a curvature says little. A direction with none is taken as redundant
    only if those that matter are clearly curved, or it may be the next of a series that fades.
    """
    eps, softness, directions = scales.eps, survey.softness, survey.directions
    is_flat = directions.is_open & (softness <= FLAT * eps)
    # A redundant direction shows a little slope or a little curvature by chance, but not both.
    sums = eps * jnp.sqrt(directions.diagonal_energies * scales.value)
    is_faint = (softness > 0.5 * FLAT * eps) & (jnp.abs(survey.slopes) * softness > eps * sums)
    has_gain = -survey.slopes * survey.moves > eps**HALF * scales.value
    is_soft = sides.is_valley & (softness < eps**TIGHT) & jnp.where(is_flat, is_faint, has_gain)

    least = jnp.where(jnp.any(is_flat), eps**FINE, eps**TIGHT)
    matters = directions.energies * survey.spans * survey.spans > CLEAR * scales.noise
    is_soft |= survey.is_determined & matters & (softness < least)
    is_deep = scales.value + scales.signal < least**2 * scales.diagonal_energy
    # Deep in a valley, rounding can hide a fall that is not small beside what has been fitted.
    hidden = jnp.minimum(survey.step()[1], scales.noise)
    if not site.has_jacobian:
        # Where a Hessian leaves a direction in doubt, it may overstate the curvature there.
        hidden = jnp.maximum(hidden, NOISE * scales.floor * jnp.any(~survey.is_determined))
    is_deep |= hidden > eps**HALF * scales.value + eps**FINE * scales.signal
    has_strayed = is_deep & (SOME * tree.max_abs(site.x) > tree.max_abs(start))
    # A fit that interpolates its data has nothing to gain, however its spectrum fades.
    return scales.is_nil | ~(jnp.any(is_soft) | has_strayed)

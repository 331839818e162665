"""The optimality test that trusts no model, and uses values and gradients alone.

1. `nudge` asks whether each entry of the gradient is negligible, which finds kinks and walls.
2. A survey measures the curvature along conjugate directions, soft ones included, and so finds the
   fall that Newton's step promises.
3. If that is more than rounding, `descend` looks for it. The solve goes on from a lower point.
4. Otherwise `runs_off` asks whether x is only far out on a tail.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ...._defaults.sizes import SWEEP_SIZE
from ...._linalg import tree
from ...._linalg.control import count
from ...._linalg.precision import FINE, HALF, TIGHT
from ...._linalg.tree import Vector
from ...._results.reason import Finding, Reason
from ...._results.status import first_status
from ..records import CREEPING, MAX_DESCENTS, Past, Review
from ..site import Site
from .chord import Baseline, Survey, diagonal_energy_of
from .descent import descend
from .entries import Nudges, nudge
from .krylov import krylov
from .runoff import runs_off
from .sweep import sweep


def review_by_chords(site: Site, past: Past, wanted: Array) -> Review:
    eps = site.eps
    nudges = nudge(site, wanted)
    baseline = _baseline(site, nudges)
    site = baseline.site
    start = site.in_own_units(past.start)
    travel = tree.subtract(site.x, start)
    # Onward along a way of a few rounding units, any value would seem level.
    travel = tree.where(tree.max_abs(travel) > eps**HALF * tree.max_abs(site.x), travel, site.x)
    is_idle = jax.tree.map(
        lambda response, u: jnp.abs(response * u) <= eps**HALF * site.size,
        baseline.response,
        travel,
    )
    drift = tree.mask(is_idle, travel)

    is_nil = (site.point.value == 0) & (tree.max_abs(site.reduced_grad) == 0)
    if tree.size(travel) <= SWEEP_SIZE:
        survey, soft_drift = sweep(baseline, travel, wanted & ~is_nil)
        drift = _either(soft_drift, drift)
    else:
        survey = krylov(baseline, jnp.clip(past.effort // 10, 100, 1000), wanted & ~is_nil)

    value, first_value = jnp.abs(site.point.value), jnp.abs(past.first_value)
    is_faint = (value < eps**2 * first_value) & (
        diagonal_energy_of(survey.step, survey.root_diagonal)
        <= eps**TIGHT * baseline.diagonal_energy
    )
    is_promising = ~(survey.real_gain <= eps**TIGHT * site.size)
    is_promising &= ~(is_faint & (past.descents >= CREEPING))
    # A last step along a redundant direction can spoil the gradient, unseen by the value.
    polishes = wanted & past.has_ended & ~is_promising & ~nudges.passed & (past.descents < CREEPING)
    descent = descend(
        site, survey, wanted & is_promising, may_shorten=past.has_ended, polishes=polishes
    )
    # A descent along a tail would only go further out, to where nothing can be told any more.
    has_faded = value < jnp.maximum(eps * first_value, jnp.finfo(value.dtype).tiny / eps**2)
    is_spent = past.has_ended & (~descent.found | (past.descents >= CREEPING))
    # Far from 0 a nudge outruns a slope that saturates, and shows too little of x's rounding.
    surveyed = baseline._replace(
        diagonal_energy=jnp.fmax(
            baseline.diagonal_energy, diagonal_energy_of(site.x, survey.root_diagonal)
        )
    )
    is_tail, looks = runs_off(surveyed, drift, travel, wanted & (has_faded | is_spent))
    has_descent = descent.found & ~is_tail & (past.descents < MAX_DESCENTS)
    is_resolved = _is_resolved(surveyed, survey, start, past.own_share)
    # A fit that interpolates its data has nothing to gain, however its spectrum fades.
    is_nil = site.size <= jnp.minimum(100 * baseline.noise_floor, eps * baseline.signal)
    is_minimal = wanted & past.has_ended & ~descent.found
    is_minimal &= ~is_promising | _is_slight(baseline, survey) | is_nil
    reason = first_status(
        (is_tail, Reason.RAN_OFF),
        (wanted & past.has_ended & ~(is_resolved | is_nil), Reason.ILL_CONDITIONED),
        (is_minimal & nudges.passed, Reason.NO_DESCENT),
        otherwise=Reason.NO_PROGRESS,
    )
    return Review(
        finding=Finding.along(reason, site.split(_either(drift, travel))),
        is_lowest=is_minimal & (is_resolved | is_nil),
        has_descent=has_descent,
        is_faint=is_faint,
        point=tree.where(has_descent, descent.point, site.point),
        evaluations=nudges.turns + survey.evaluations + descent.tries + looks,
        products=count(),
    )


def _baseline(site: Site, nudges: Nudges) -> Baseline:
    response = nudges.response
    diagonal_energy = tree.total(jax.tree.map(lambda r, x: jnp.abs(r * x), response, site.x))
    # At x = 0 with a value of 0, only the slope suggests a size.
    guess = tree.max_abs(site.grad) * tree.nonzero(site.extent)
    magnitude = jnp.where(diagonal_energy + site.magnitude > 0, site.magnitude, guess)
    unit = tree.nonzero(diagonal_energy + magnitude)
    affine_penalty = tree.nonzero(site.extent) ** -2 if site.objective.projects else None
    site = site._replace(magnitude=magnitude, unit=unit, affine_penalty=affine_penalty)
    signal = jnp.minimum(nudges.signal, diagonal_energy)
    return Baseline(site, tree.divide(response, unit), diagonal_energy / unit, signal / unit)


def _either(first: Vector, second: Vector) -> Vector:
    return tree.where(tree.max_abs(first) > 0, first, second)


def _is_slight(baseline: Baseline, survey: Survey) -> Array:
    """Whether noise in the objective can explain a promise that its values didn't keep."""
    site, eps = baseline.site, baseline.site.eps
    return (
        (survey.real_gain <= eps**HALF * site.size)
        | (diagonal_energy_of(survey.step, survey.root_diagonal) <= eps * baseline.diagonal_energy)
        | (tree.max_abs(survey.step) <= eps**TIGHT * site.extent)
    )


def _is_resolved(
    baseline: Baseline, survey: Survey, start: Vector, own_share: tree.Scalar
) -> Array:
    """Whether the dtype can settle the question.

    Near the rounding level a curvature says little. A direction with none is taken as redundant
    only if all others are clearly curved, or it may be the next of a series that fades. The way
    that x has come is held to the same bound, since it may follow a valley that the survey has
    missed.
    """
    site, eps = baseline.site, baseline.site.eps
    least = jnp.where(survey.has_flat, eps**FINE, eps**TIGHT)
    is_deep = baseline.scale < least**2 * baseline.diagonal_energy
    has_strayed = is_deep & (tree.max_abs(site.x) > 10 * tree.max_abs(start))
    # No chord settles along a curve of equally good solutions, with a penalty for its walls.
    is_in_valley = baseline._replace(
        diagonal_energy=own_share * baseline.diagonal_energy
    ).is_in_valley
    return ~(survey.is_incomplete & is_in_valley) & ~has_strayed & (survey.softest >= least)

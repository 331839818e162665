"""The barrier phase: how μ falls, and how the radius and the counts of stagnation follow a step."""

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from .iterate import BARRIER, RESTORATION, Region, Run, Stagnation, complementarity, violation
from .newton.directions import Aim, Direction
from .newton.model import Model
from .trial import Step, Trial

BLOCKED = 0.1
"""A direction is blocked if a side cuts it shorter than this."""
_FASTEST_FALL, _RISE_IF_BLOCKED, _FASTEST_RISE = 0.01, 3, 10
"""Factors on μ."""
_ERROR_SHARE = 0.3
"""μ stays above this part of what the other errors do along the predictor, for each side."""
_CORRECTED_REACH = 0.2
"""A shorter predictor gives a correction that does more harm than good."""
_GROWTH, _LEAST_KEPT = 8, 0.1
"""The radius beside a whole step, and the least part of it that is kept after any other."""
_CRAWLING = 0.01
"""A step crawls if it takes no more than this part off the violation, even to first order."""


def aim_of_corrector(model: Model, run: Run, aim: Aim, predictor: Direction, r: Array) -> Aim:
    """Mehrotra's rule, except that μ doesn't outrun the errors that nonlinear terms leave.

    If it did, x would be pressed against the sides while it still had far to go along them.
    """
    program, iterate = model.program, run.iterate
    slacks, duals, mean = iterate.slacks, iterate.duals, complementarity(program, iterate)
    radius = run.region.radius / run.units.length
    reach = jnp.fmin(predictor.reach, radius / tree.max_abs(predictor.x))
    left = tree.dot(
        slacks + reach * predictor.slacks, duals + predictor.dual_reach * predictor.duals
    )
    mu = jnp.clip((left / tree.dot(slacks, duals)) ** 3, _FASTEST_FALL, 1) * mean

    stationarity = model.lagrangian_grad - jnp.subtract(*program.on_variables(duals))
    errors = jnp.sum(jnp.abs(stationarity * predictor.x))
    errors += jnp.where(run.phase == RESTORATION, 0, jnp.sum(jnp.abs(iterate.y * r)))
    # Blocked steps show that μ is too small, as it often is at the start of a linear program.
    ceiling = jnp.where(run.stagnation.was_blocked, _RISE_IF_BLOCKED * run.mu, run.mu)
    floor = jnp.minimum(ceiling, _ERROR_SHARE * errors / program.number_of_sides(mu))
    corrects = jnp.minimum(reach, predictor.dual_reach) > _CORRECTED_REACH
    return aim._replace(
        mu=jnp.fmin(jnp.maximum(mu, floor), _FASTEST_RISE * run.mu),
        correction=jnp.where(corrects, -predictor.slacks * predictor.duals, 0),
    )


def has_gained(step: Step, trial: Trial) -> Array:
    """Whether the step has changed the barrier function or the violation beyond rounding."""
    is_nearer = (step.violation > step.rounding) & (trial.violation < step.violation)
    return (jnp.abs(trial.fall) > trial.noise) | (is_nearer & (step.run.phase != RESTORATION))


def after_search(step: Step, trial: Trial, accepted: Array, is_whole: Array) -> Run:
    """The run after a step of the barrier or the restoration, or after a search that has failed."""
    run, shift, (radius, last_shift, *_) = step.run, step.shifted.factored.shift, step.run.region
    length = trial.part * tree.max_abs(step.direction.x) * run.units.length
    size = jnp.maximum(step.model.program.extent(trial.iterate.point.x), run.units.length)
    grown = jnp.maximum(radius, _GROWTH * length)
    cut = jnp.maximum(jnp.where(accepted, 0.5 * _GROWTH * length, 0), _LEAST_KEPT * radius)
    region = Region(
        radius=jnp.where(accepted & is_whole, grown, cut),
        shift=jnp.where(shift > 0, shift, last_shift),
        last_length=length / size,
        was_binding=(shift > 0) | ~is_whole | (length > 0.5 * _LEAST_KEPT * radius),
    )
    change = step.model.jacobian.mv(step.direction.x) - step.model.program.on_rows(
        step.direction.slacks
    )
    left = jnp.minimum(violation(step.r + trial.part * change), trial.violation)
    crawls = accepted & (step.violation > step.rounding) & (left > (1 - _CRAWLING) * step.violation)
    idle, crawl, _, best_score = run.stagnation
    stagnation = Stagnation(
        idle=jnp.where(accepted & has_gained(step, trial), 0, idle + 2 - accepted),
        crawl=jnp.where(crawls, crawl + 1, 0),
        was_blocked=(step.direction.reach < BLOCKED) & (run.phase == BARRIER),
        best_score=best_score,
    )
    iterate = tree.where(accepted, trial.iterate, run.iterate)
    return run._replace(iterate=iterate, mu=step.aim.mu, region=region, stagnation=stagnation)

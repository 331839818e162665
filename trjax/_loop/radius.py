"""The first radius, and how the radius follows the reduction ratio."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._subproblem.base import Candidate
from .trial import Attempt, Outcome

ACCEPTABLE = 1e-4
FIRST_FORCING = 0.1


class RatioRule(NamedTuple):
    """The classic rule: one evaluation a step, and a radius that follows the reduction ratio."""

    poor: float
    good: float
    growth: float

    def attempt(
        self, test: Callable[[Candidate], Outcome], step: Candidate, radius: Array
    ) -> Attempt:
        outcome = test(step)
        ratio, change = outcome.ratio, outcome.change
        # The minimiser of the parabola through both values and the first slope.
        fraction = 0.5 * change.slope / (change.slope + change.value - change.new_value)
        fraction = jnp.where(fraction > 0, jnp.clip(fraction, 0.25, 0.5), 0.25)
        shrunk = fraction * jnp.fmin(step.extent, radius)
        # A model that is right to a percent is good for a much longer step.
        grown = jnp.maximum(radius, step.extent * jnp.where(abs(ratio - 1) < 0.01, 8, self.growth))
        radius = jnp.where(ratio > self.good, grown, jnp.where(ratio >= self.poor, radius, shrunk))
        return Attempt(step, outcome, ratio > ACCEPTABLE, radius, 1)


FOR_TRUE_HESSIANS = RatioRule(poor=0.1, good=0.9, growth=2)
FOR_SECANT_MODELS = RatioRule(poor=0.01, good=0.75, growth=4)
"""These learn from every step, so a bolder radius costs them less."""


def in_range(radius: Array) -> Array:
    info = jnp.finfo(radius.dtype)
    return jnp.clip(radius, info.tiny, 0.1 * info.max)


def next_forcing(forcing: Array, grad_norm: Array, new_grad_norm: Array, idle: Array) -> Array:
    """The accuracy for the next subproblem, after Eisenstat and Walker (1996), choice 2."""
    proposal = jnp.clip(0.9 * new_grad_norm / grad_norm, 0.01, FIRST_FORCING)
    return jnp.where(idle > 0, 0.01 * forcing, proposal)


def sufficient_forcing(forcing: Array, reduction_needed: Array) -> Array:
    """Accuracy beyond what the gradient tolerance needs would be wasted."""
    return jnp.maximum(forcing, jnp.minimum(0.1 * reduction_needed, 0.5))

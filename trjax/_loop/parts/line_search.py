"""The combined line-search and trust-region rule of Erway and Gill (2009), section 4.4.

A search along the step s finds an α that meets the strong Wolfe conditions for the model
Q⁻(αs) = α g·s + ½α² min(sᵀHs, 0), and the next radius follows α.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import loops, tree
from ..._linalg.control import count
from ..._linalg.tree import Vector
from ..._subproblem.base import Candidate
from ..run import Run
from .acceptance import Outcome
from .radius import AbstractRadiusRule, Attempt, Test

# The paper's η₁, η₂, ω and γ₃.
_DECREASE, _GOOD, _CURVATURE, _GROWTH = 1e-4, 0.25, 0.9, 1.5
_MAX_EVALUATIONS = 12


class _End(NamedTuple):
    """One end of the interval that holds an acceptable α."""

    alpha: Array
    reduction: Array
    slope: Array


class _Search(NamedTuple):
    alpha: Array
    low: _End
    """The best α so far that gives sufficient decrease, or 0."""
    high: _End
    kept_alpha: Array
    kept: Outcome
    done: Array
    evaluations: Array


class LineSearchRule(AbstractRadiusRule):
    def attempt(self, test: Test, step: Candidate, run: Run, grad: Vector) -> Attempt:
        slope, radius = tree.dot(grad, step.p) if step.slope is None else step.slope, run.radius
        step = step._replace(slope=slope)
        bend = jnp.minimum(2 * (step.value - slope), 0)

        def evaluate(search: _Search) -> _Search:
            alpha, low, high = search.alpha, search.low, search.high
            outcome = test(_stretched(step, slope, alpha))
            here = _End(alpha, outcome.reduction, outcome.change.new_slope / alpha)
            promised = -alpha * (slope + 0.5 * alpha * bend)
            better = here.reduction > jnp.maximum(_DECREASE * promised, low.reduction)
            is_flat = jnp.abs(here.slope) <= -_CURVATURE * (slope + alpha * bend)
            is_past = here.slope * jnp.sign(high.alpha - alpha) > 0
            high = tree.where(better, tree.where(is_past, low, high), here)
            # Until some α gives a decrease, the latest says most about the radius.
            kept = tree.where(
                better | (low.alpha == 0), (alpha, outcome), (search.kept_alpha, search.kept)
            )
            low = tree.where(better, here, low)
            done = (better & is_flat) | ~(promised > 0)
            return _Search(_next_alpha(low, high), low, high, *kept, done, search.evaluations + 1)

        zero = jnp.zeros_like(radius)
        blank = tree.zeros_like(jax.eval_shape(test, step))
        low, high = _End(zero, zero, slope), _End(zero + jnp.inf, zero, zero)
        search = loops.while_loop(
            lambda search: ~search.done & (search.evaluations < _MAX_EVALUATIONS),
            evaluate,
            _Search(zero + 1, low, high, zero + 1, blank, jnp.zeros((), bool), count()),
        )

        alpha, accepted = search.kept_alpha, search.low.alpha > 0
        is_good = search.low.reduction >= -_GOOD * (slope + 0.5 * bend)
        extent = jnp.fmin(step.extent, radius)
        grown = jnp.maximum(radius, _GROWTH * extent)
        followed = jnp.where(accepted, alpha, 0.25 * alpha) * extent
        radius = jnp.where(accepted & is_good & (alpha == 1), grown, followed)
        outcome = search.kept._replace(accepted=accepted)
        return Attempt(_stretched(step, slope, alpha), outcome, radius, search.evaluations)


def _stretched(step: Candidate, slope: Array, alpha: Array) -> Candidate:
    return step.scaled(alpha)._replace(value=alpha * (slope + alpha * (step.value - slope)))


def _next_alpha(low: _End, high: _End) -> Array:
    """The minimiser of the cubic through both ends, kept away from them."""
    width = high.alpha - low.alpha
    # In units of the first slope, so that no square overflows.
    unit = jnp.abs(low.slope * width)
    first, last = low.slope * width / unit, high.slope * width / unit
    mean = first + last + 3 * (high.reduction - low.reduction) / unit
    root = jnp.sqrt(mean**2 - first * last)
    fraction = (root + mean - first) / (last - first + 2 * root)
    fraction = jnp.where(jnp.isfinite(fraction), jnp.clip(fraction, 0.1, 0.9), 0.25)
    return jnp.where(jnp.isinf(width), 4 * low.alpha, low.alpha + fraction * width)

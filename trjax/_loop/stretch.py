"""Lengthening Newton's steps where they keep falling short.

Where the curvature fades along the way, as on x⁴ or eˣ, each step leaves about a third of the slope
and convergence is only linear. The slope that is left at the end of one step then says how much
longer to make the next. It costs no evaluation, and near a regular minimiser it never starts.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._subproblem.base import Candidate
from .radius import FOR_TRUE_HESSIANS
from .trial import Attempt, Outcome

# Newton's step leaves ((d − 2)/(d − 1))ᵈ⁻¹ of the slope of |x|ᵈ, which is ¼ for a cube.
_FADING = 0.25
_LONGEST = 3
"""The factor that takes x⁴ to its minimiser."""


def attempt(
    test: Callable[[Candidate], Outcome], step: Candidate, radius: Array, stretch: Array
) -> tuple[Attempt, Array]:
    """Try as much of the stretch as fits in the region. Returns the next stretch too.

    The step is still judged by what the model promised for its own minimiser.
    """
    factor = jnp.where(step.on_boundary, 1, jnp.fmax(jnp.fmin(stretch, radius / step.extent), 1))
    tried = FOR_TRUE_HESSIANS.attempt(test, step.scaled(factor), radius)
    left = tried.outcome.change.new_slope / tried.outcome.change.slope
    goes_on = tried.accepted & ~step.on_boundary & ((factor > 1) | (left > _FADING))
    stretch = jnp.where(goes_on, jnp.fmin(factor * (1 + 2 * jnp.minimum(left, 0.5)), _LONGEST), 1)
    # If a stretched step fails, that is no fault of the model.
    radius = jnp.where(factor > 1.05, jnp.maximum(tried.radius, radius), tried.radius)
    return tried._replace(radius=radius), stretch

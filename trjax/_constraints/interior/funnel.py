"""Whether to take a step, by a funnel on the violation θ (Kiessling, Leyffer and Vanaret, 2024).

No step may leave the funnel. An f-type step, which promises mainly a lower barrier function, must
deliver it. Any other must lower θ or that function, and narrows the funnel. A restoration has no
funnel, as θ is what it minimises.
"""

import jax.numpy as jnp
from jax import Array

from .iterate import RESTORATION
from .trial import Step, Trial

_ARMIJO, _MARGIN = 1e-4, 1e-5
"""The part of its promise that a step must keep, and of θ that the value must otherwise fall by."""
_NARROWING = 0.25
"""The part of the way that the funnel closes in on the new θ."""


def accepts(step: Step, trial: Trial) -> Array:
    # A step along a curved constraint may raise the value only because it has left that constraint,
    # which is Maratos's effect. The Lagrangian shows what is left once the next step is back on it.
    bend = jnp.where(step.run.phase == RESTORATION, 0, jnp.maximum(trial.bend, 0))
    has_fallen = trial.fall + bend + trial.noise >= _ARMIJO * _promise(step, trial)
    is_nearer = trial.violation <= (1 - _ARMIJO * trial.part) * step.violation + step.rounding
    is_lower = trial.fall >= _MARGIN * step.violation
    is_inside = (trial.violation <= step.run.funnel + step.rounding) | (
        step.run.phase == RESTORATION
    )
    return is_inside & jnp.where(_is_f_type(step, trial), has_fallen, is_nearer | is_lower)


def narrowed(step: Step, trial: Trial, accepted: Array) -> Array:
    funnel = step.run.funnel
    narrows = accepted & ~_is_f_type(step, trial)
    return jnp.where(narrows, funnel + _NARROWING * (trial.violation - funnel), funnel)


def ratio(step: Step, trial: Trial) -> Array:
    """The actual gain over the predicted one, for the history."""
    nearing = (1 - trial.violation / step.violation) / trial.part
    return jnp.where(_is_f_type(step, trial), trial.fall / _promise(step, trial), nearing)


def _is_f_type(step: Step, trial: Trial) -> Array:
    """The switching condition: the step promises θ², and well more than feasibility costs."""
    price = jnp.sum(jnp.abs(step.run.iterate.y * step.r))
    switches = (_promise(step, trial) >= step.violation**2) & (-step.direction.slope > 2 * price)
    return switches | (step.shifted.curvature < 0) | (step.run.phase == RESTORATION)


def _promise(step: Step, trial: Trial) -> Array:
    """Along negative curvature the fall is quadratic in the length."""
    return -trial.part * step.direction.slope * jnp.where(step.shifted.curvature < 0, trial.part, 1)

"""The first radius, and how the radius follows the reduction ratio."""

import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._models.base import Model
from .ratio import Change

ACCEPTABLE = 1e-4
FIRST_FORCING = 0.1


def first_radius(model: Model, slope: Array, size: Array) -> Array:
    """Twice the distance over which the slope along the gradient changes by as much as itself.

    It scales with the variables and not with the objective. `slope` and `size` are the max norms
    of the gradient and of x. The size keeps one stiff direction from slowing the others.
    """
    direction = tree.divide(model.grad, slope)
    squared = tree.dot(direction, direction)
    curvature = jnp.abs(tree.dot(direction, model.hessian.mv(direction)))
    natural = slope * squared * jnp.sqrt(squared) / curvature
    return tree.nonzero(jnp.where(jnp.isfinite(natural), jnp.maximum(2 * natural, size), size))


def next_radius(radius: Array, length: Array, ratio: Array, change: Change) -> Array:
    # The minimiser of the parabola through both values and the first slope.
    fraction = 0.5 * change.slope / (change.slope + change.value - change.new_value)
    shrunk = jnp.fmin(length, radius) * jnp.where(fraction > 0, jnp.clip(fraction, 0.25, 0.5), 0.25)
    growth = jnp.where(jnp.abs(ratio - 1) < 0.01, 8, 2)
    grown = jnp.minimum(jnp.maximum(radius, growth * length), 0.1 * jnp.finfo(radius.dtype).max)
    shrunk = jnp.maximum(shrunk, jnp.finfo(radius.dtype).tiny)
    return jnp.where(ratio > 0.9, grown, jnp.where(ratio >= 0.1, radius, shrunk))


def next_forcing(forcing: Array, grad_norm: Array, new_grad_norm: Array, idle: Array) -> Array:
    """The accuracy for the next subproblem, after Eisenstat and Walker (1996), choice 2."""
    proposal = 0.9 * new_grad_norm / grad_norm
    return jnp.where(idle > 0, 0.01 * forcing, jnp.clip(proposal, 0.01, FIRST_FORCING))


def sufficient_forcing(forcing: Array, reduction_needed: Array) -> Array:
    """Accuracy beyond what the gradient tolerance needs would be wasted."""
    return jnp.maximum(forcing, 0.5 * jnp.minimum(reduction_needed, 1))

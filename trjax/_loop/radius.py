"""The first radius, and how the radius follows the reduction ratio."""

import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.tree import Vector
from .._models.base import Model
from .ratio import Change

ACCEPTABLE = 1e-4


def first_radius(model: Model, x: Vector) -> Array:
    """The distance over which the slope along the gradient changes by as much as itself.

    It scales with the variables and not with the objective. The size of x stands in where the
    model is flat, and keeps a stiff direction from starting the others too slowly.
    """
    direction, slope = tree.normalize(model.grad)
    natural = slope / jnp.abs(tree.dot(direction, model.hessian.mv(direction)))
    size = tree.norm(x)
    fallback = jnp.where(size > 0, size, 1)
    return jnp.where(jnp.isfinite(natural) & (natural > 0), natural, fallback)


def next_radius(radius: Array, length: Array, ratio: Array, change: Change) -> Array:
    # The minimiser of the parabola through both values and the first slope.
    fraction = 0.5 * change.slope / (change.slope + change.value - change.new_value)
    shrunk = length * jnp.where(fraction > 0, jnp.clip(fraction, 0.25, 0.5), 0.25)
    growth = jnp.where(jnp.abs(ratio - 1) < 0.01, 4, 2)
    grown = jnp.minimum(jnp.maximum(radius, growth * length), 0.25 * jnp.finfo(radius.dtype).max)
    return jnp.where(ratio > 0.75, grown, jnp.where(ratio >= 0.25, radius, shrunk))


def next_forcing(forcing: Array, grad_norm: Array, new_grad_norm: Array, idle: Array) -> Array:
    """The accuracy for the next subproblem, after Eisenstat and Walker (1996), choice 2."""
    proposal = 0.9 * (new_grad_norm / grad_norm) ** 2
    return jnp.where(idle > 0, 0.01 * forcing, jnp.clip(proposal, 1e-3, 0.1))

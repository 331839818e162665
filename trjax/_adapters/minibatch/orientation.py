"""An earlier link of a chain, such as `optax.sgd`, may have negated the gradient.

Momentum, noise and a mean over batches also oppose this batch's gradient now and then, and rightly.
So that counts as negation only before the first step, or while the loss is climbing. From then on
each leaf is turned to agree with the gradient, which is safe even if the verdict was wrong.
"""

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.tree import Vector
from .radius import Record, is_climbing


def shows_negation(record: Record, given: Vector, grad: Vector, x: Vector) -> Array:
    sums = sum(map(_compared, given, grad, x), jnp.zeros(3, tree.dtype(x)))
    agreement, change_across, grad_across = jnp.unstack(sums)
    # Weight decay may climb on purpose. It changes a leaf only along its parameters.
    is_decay = 4 * change_across < grad_across
    return ((record.predicted == 0) | is_climbing(record)) & (agreement < 0) & ~is_decay


def turned_uphill(given: Vector, grad: Vector, is_negated: Array) -> Vector:
    return [
        jnp.where(is_negated & (_dot(u, g) < 0), -u, u) for u, g in zip(given, grad, strict=True)
    ]


def _compared(u: Array, g: Array, x: Array) -> Array:
    """u·g, and the squares of the parts of u − g and of g that are orthogonal to x."""

    def square_across(v: Array) -> Array:
        across = v - _dot(v, x) / tree.nonzero(_dot(x, x)) * x
        return _dot(across, across)

    sums = jnp.stack([_dot(u, g), square_across(u - g), square_across(g)])
    # The leaves that a masked link has let through would hide what it did to the rest.
    return jnp.where(_dot(u, g) == _dot(g, g), 0, sums)


def _dot(a: Array, b: Array) -> Array:
    return tree.dot([a], [b])

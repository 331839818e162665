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
    is_telling = (record.predicted == 0) | is_climbing(record)
    return is_telling & (tree.dot(given, grad) < 0) & ~_is_decayed(given, grad, x)


def turned_uphill(given: Vector, grad: Vector, is_negated: Array) -> Vector:
    return [
        jnp.where(is_negated & (tree.dot([u], [g]) < 0), -u, u)
        for u, g in zip(given, grad, strict=True)
    ]


def _is_decayed(given: Vector, grad: Vector, x: Vector) -> Array:
    """Weight decay may climb on purpose. It changes each leaf only along its parameters."""

    def square_across(v: Vector) -> Array:
        rest = [
            a - tree.dot([a], [b]) / tree.nonzero(tree.dot([b], [b])) * b
            for a, b in zip(v, x, strict=True)
        ]
        return tree.dot(rest, rest)

    return 4 * square_across(tree.subtract(given, grad)) < square_across(grad)

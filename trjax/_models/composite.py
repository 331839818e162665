"""The generalised Gauss-Newton model of a convex loss of a network's outputs."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._linalg.tree import Vector
from .._operators import AbstractOperator, Dense, Product
from .objective import AbstractWrapper, Point


class Composite(AbstractWrapper):
    """Values and gradients are those of `inner`, and the curvature is Jᵀ∇²loss J."""

    outputs: Callable[[Vector], Any]
    loss: Callable[[Any], Array]

    def evaluate(self, x: Vector) -> Point:
        return self.inner.evaluate(x)

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        outputs, push = jax.linearize(self.outputs, x)
        _, bend = jax.linearize(jax.grad(self.loss), outputs)
        pull = jax.linear_transpose(push, x)
        product = Product(lambda v: pull(bend(push(v)))[0])
        return Dense(product.as_matrix(x)) if as_matrix else product

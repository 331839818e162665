"""The generalised Gauss-Newton model of a convex loss of a network's outputs."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._linalg import dense, tree
from .._linalg.columns import map_columns
from .._linalg.tree import Vector
from .._operators import AbstractOperator, Dense, Product, check_dense_size, matrix_of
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
        if not as_matrix:
            return product
        size, rows, dtype = tree.size(x), tree.size(outputs), tree.dtype(x)
        if rows > size or any(leaf.dtype != dtype for leaf in jax.tree.leaves(outputs)):
            return Dense(product.as_matrix(x))
        # J takes one pass for each output, where the products take two for each variable.
        check_dense_size(size)

        def row(index: Array) -> Array:
            return tree.flatten(pull(tree.unit_vector(index, outputs))[0])

        jacobian = map_columns(row, rows)
        matrix = dense.matmul(jacobian.T, dense.matmul(matrix_of(bend, outputs), jacobian))
        return Dense(dense.symmetric_part(matrix))

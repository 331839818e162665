"""The generalised Gauss-Newton model of a convex loss of a network's outputs."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._linalg import dense, tree
from .._linalg.columns import map_columns
from .._linalg.tree import Vector
from .._operators.base import AbstractOperator, Dense, Product, check_dense_size, matrix_of
from .objective import AbstractWrapper, Point


class Composite(AbstractWrapper):
    """Values and gradients are those of `inner`, and the curvature is Jᵀ∇²loss J."""

    outputs: Callable[[Vector], Any]
    loss: Callable[[Any], Array]

    def evaluate(self, x: Vector) -> Point:
        return self.inner.evaluate(x)

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        outputs, push, pull = self._linearise(x)
        _, bend = jax.linearize(jax.grad(self.loss), outputs)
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

    def _linearise(self, x: Vector) -> tuple[Any, Callable[[Vector], Any], Callable[[Any], Any]]:
        """The outputs, v ↦ Jv, and w ↦ (Jᵀw,), by the modes that `autodiff` allows."""
        if self.autodiff == "reverse":
            outputs, pull = jax.vjp(self.outputs, x)
            return outputs, lambda v: jax.vjp(pull, outputs)[1]((v,))[0], pull
        outputs, push = jax.linearize(self.outputs, x)
        if self.autodiff == "mixed":
            return outputs, push, jax.linear_transpose(push, x)

        def pull_by_columns(w: Any) -> tuple[Vector]:
            def entry(index: Array) -> Array:
                return tree.dot(push(tree.unit_vector(index, x)), w).astype(tree.dtype(x))

            return (tree.unflatten(map_columns(entry, tree.size(x)), x),)

        return outputs, push, pull_by_columns

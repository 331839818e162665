"""The generalised Gauss-Newton model of a convex loss of a network's outputs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import dense, tree
from .._linalg.columns import map_columns
from .._linalg.precision import ROUGH
from .._linalg.tree import Vector
from .._operators.base import AbstractOperator, Dense, Product, check_dense_size, matrix_of
from .._operators.jacobian import Jacobian
from .._sparsity.walk import Effort, find_pattern
from .fits.rows import Pull, by_rows, jacobian_of
from .objective import AbstractWrapper, Point

_ONE_EACH = Effort(longest=2, budget=10**7)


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
        jacobian = by_rows(lambda w: pull(w)[0], outputs)
        matrix = dense.matmul(jacobian.T, dense.matmul(matrix_of(bend, outputs), jacobian))
        return Dense(dense.symmetric_part(matrix))

    def pullback(self, x: Vector) -> tuple[Pull, Any]:
        outputs, _, pull = self._linearise(x)
        return lambda w: pull(w)[0], outputs

    def is_separable(self, outputs: Any) -> bool:
        """Whether the loss is a sum of terms that each have one of the outputs."""

        def bend(w: Any) -> Any:
            return jax.jvp(jax.grad(self.loss), (outputs,), (w,))[1]

        graph = find_pattern(bend, outputs, _ONE_EACH)
        return graph is not None and graph.nnz == graph.diagonal().sum()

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


class Separable(Composite):
    """With w² the diagonal that ∇²loss then is, the model is that of the residual w·outputs."""

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        pull, outputs = self.pullback(x)
        force, bends = jax.jvp(jax.grad(self.loss), (outputs,), (tree.full_like(outputs, 1),))
        weights = jax.tree.map(lambda bend: jnp.sqrt(jnp.maximum(bend, 0)), bends)
        w = tree.flatten(weights)

        def change(p: Array) -> Array:
            moved = self.outputs(tree.add(x, tree.unflatten(p, x)))
            return w * tree.flatten(tree.subtract(moved, outputs))

        matrix = jacobian_of(lambda v: pull(tree.multiply(weights, v)), outputs)
        # A term with next to no curvature would have a residual that drowns all the others.
        is_curved = w > self.eps**ROUGH * jnp.max(w)
        residual = jnp.where(is_curved, tree.flatten(force) / w, 0)
        return Jacobian(matrix, residual, change, is_whole=False)

"""Linear solves for derivative rules. One that can't be trusted gives NaN, not a number."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import dense, tree
from .._linalg.conjugate_gradients import conjugate_gradients
from .._linalg.tree import Vector
from .._operators import Product


def frozen(value: Any) -> Any:
    """The pytree with no derivative flowing through its arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, value)


def push_forward(
    function: Callable[[Any], Any], primals: Any, tangents: Any, *, reverse: bool
) -> Any:
    """The tangent of `function(primals)`, where `tangents` holds None for constant leaves."""
    leaves, structure = jax.tree.flatten(primals)
    leaf_tangents = structure.flatten_up_to(tangents)
    moving = [i for i, tangent in enumerate(leaf_tangents) if tangent is not None]

    def of_moving(values: list[Array]) -> Any:
        moved = dict(zip(moving, values, strict=True))
        return function(structure.unflatten(moved.get(i, x) for i, x in enumerate(leaves)))

    values, directions = [leaves[i] for i in moving], [leaf_tangents[i] for i in moving]
    if not reverse:
        return jax.jvp(of_moving, (values,), (directions,))[1]
    # The transpose of the pull-back, for functions that have no forward derivative.
    output, pull_back = jax.vjp(of_moving, values)
    return jax.vjp(pull_back, output)[1]((directions,))[0]


def _or_nan(solution: Vector, rhs: Vector, trusted: Array) -> Vector:
    # A zero right-hand side gives zero, so that a failed lane can be masked out of a loss.
    fallback = jnp.where(tree.all_of(lambda b: b == 0, rhs), 0, jnp.nan).astype(tree.dtype(rhs))
    return jax.tree.map(lambda x: jnp.where(trusted, x, fallback), solution)


def nan_unless(trusted: Array, tangent: Vector) -> Vector:
    """The tangent or NaN, in forward and reverse mode alike."""
    return lax.custom_linear_solve(
        lambda v: v, tangent, lambda _, b: _or_nan(b, b, trusted), symmetric=True
    )


def solve_with_matrix(matrix: Array, rhs: Vector, trusted: Array) -> Vector:
    """A⁻¹b for a matrix that should be positive definite."""
    balanced, factors = dense.equilibrate(lax.stop_gradient(matrix))
    factor = dense.cholesky(balanced)
    regular = jnp.min(jnp.diagonal(factor)) ** 2 > 8 * len(matrix) * tree.eps(matrix)

    def solve(_: Any, b: Array) -> Array:
        return _or_nan(factors * dense.cholesky_solve(factor, factors * b), b, trusted & regular)

    solution = lax.custom_linear_solve(
        lambda v: dense.matmul(matrix, v), tree.flatten(rhs), solve, symmetric=True
    )
    return tree.unflatten(solution, rhs)


def solve_with_products(
    product: Callable[[Vector], Vector], rhs: Vector, trusted: Array, units: Vector | None = None
) -> Vector:
    """A⁻¹b by conjugate gradients in the given units, for an A that should be positive definite."""
    if units is not None:
        scaled = Product(product).scaled(units)
        return tree.multiply(
            units, solve_with_products(scaled.mv, tree.multiply(units, rhs), trusted)
        )
    eps = tree.eps(rhs)

    def solve(product: Callable[[Vector], Vector], b: Vector) -> Vector:
        direction, length = tree.normalize(b)
        cg = conjugate_gradients(
            product,
            tree.scale(trusted.astype(length.dtype), direction),
            atol=eps**0.75,
            max_steps=10 * tree.size(b) + 100,
        )
        # The recurrence's residual can drift from the true one when A is nearly singular.
        residual = tree.norm(tree.subtract(product(cg.solution), direction))
        solved = (cg.residual_squared <= eps**1.5) & (residual <= eps ** (1 / 3))
        return _or_nan(tree.scale(length, cg.solution), b, trusted & solved)

    return lax.custom_linear_solve(product, rhs, solve, symmetric=True)

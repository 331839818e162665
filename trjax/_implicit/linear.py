"""Linear solves for derivative rules. One that can't be trusted gives NaN, not a number."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import Tracer

from .._linalg import dense, tree
from .._linalg.dense.square import solve_square
from .._linalg.krylov.conjugate_gradients import conjugate_gradients
from .._linalg.krylov.minres import minres
from .._linalg.krylov.spaces import EUCLIDEAN, Space
from .._linalg.precision import COARSE, HALF, ROUGH, TIGHT
from .._linalg.tree import Vector
from .._operators.base import Product


def frozen(value: Any) -> Any:
    """The pytree with no derivative flowing through its arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, value)


def refuse_derivative(inputs: Any, message: str) -> None:
    _refuse([leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Tracer)], message=message)


@eqx.filter_custom_jvp
def _refuse(leaves: list[Any], *, message: str) -> list[Any]:
    return leaves


@_refuse.def_jvp
def _(primals: Any, tangents: Any, *, message: str) -> Any:
    raise NotImplementedError(message)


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


def or_nan(solution: Vector, rhs: Vector, trusted: Array) -> Vector:
    # A zero right-hand side gives zero, so that a failed lane can be masked out of a loss.
    fallback = jnp.where(tree.all_of(lambda b: b == 0, rhs), 0, jnp.nan).astype(tree.dtype(rhs))
    return jax.tree.map(lambda x: jnp.where(trusted, x, fallback), solution)


def nan_unless(trusted: Array, tangent: Vector) -> Vector:
    """The tangent or NaN, in forward and reverse mode alike."""
    return lax.custom_linear_solve(
        lambda v: v, _linked(tangent), lambda _, b: or_nan(b, b, trusted), symmetric=True
    )


def zero_or_nan(trusted: Array, tangent: Vector) -> Vector:
    """A derivative that is zero if trusted, and else unknown wherever this tangent moves."""
    return nan_unless(trusted, tree.scale((~trusted).astype(tree.dtype(tangent)), tangent))


def solve_with_matrix(matrix: Array, rhs: Vector, trusted: Array) -> Vector:
    """A⁻¹b for a matrix that should be positive definite."""
    balanced, factors = dense.equilibrate(lax.stop_gradient(matrix))
    factor = dense.cholesky(balanced)
    regular = jnp.min(jnp.diagonal(factor)) ** 2 > 8 * len(matrix) * tree.eps(matrix)

    def solve(_: Any, b: Array) -> Array:
        return or_nan(factors * dense.cholesky_solve(factor, factors * b), b, trusted & regular)

    solution = lax.custom_linear_solve(
        lambda v: dense.matmul(matrix, v), tree.flatten(rhs), solve, symmetric=True
    )
    return tree.unflatten(solution, rhs)


def solve_with_square(matrix: Array, rhs: Array, trusted: Array) -> Array:
    """A⁻¹b for any regular matrix."""
    fixed = lax.stop_gradient(matrix)

    def solve(square: Array, b: Array) -> Array:
        solution, is_regular = solve_square(square, b)
        return or_nan(solution, b, trusted & is_regular)

    return lax.custom_linear_solve(
        lambda v: dense.matmul(matrix, v),
        rhs,
        lambda _, b: solve(fixed, b),
        lambda _, b: solve(fixed.T, b),
    )


def solve_with_products(
    product: Callable[[Vector], Vector],
    rhs: Vector,
    trusted: Array,
    units: Vector | None = None,
    kept: Vector | None = None,
    space: Space = EUCLIDEAN,
    probe: Vector | None = None,
) -> Vector:
    """A⁻¹b by conjugate gradients in the given units, for an A that should be semidefinite.

    The `probe` must be in A's range too. By default it is pseudo-random, so that A must be regular.
    """
    if units is not None:
        scaled = Product(product).scaled(units)
        solution = solve_with_products(
            scaled.mv,
            tree.multiply(units, rhs),
            trusted,
            None,
            kept,
            space,
            None if probe is None else tree.multiply(units, probe),
        )
        return tree.multiply(units, solution)

    def iterate(
        product: Callable[[Vector], Vector], b: Vector, **limits: Any
    ) -> tuple[Vector, Array]:
        cg = conjugate_gradients(product, b, space=space, **limits)
        return cg.solution, jnp.sqrt(cg.residual_squared)

    probe = tree.scrambled_like(frozen(rhs)) if probe is None else probe
    return _solve_iteratively(iterate, product, rhs, trusted, kept, probe, space.inverse)


def solve_indefinite(
    product: Callable[[Vector], Vector],
    rhs: tuple[Vector, Array],
    trusted: Array,
    kept: tuple[Vector, Array],
    probe: Vector,
) -> Vector:
    """A KKT system, by MINRES. `probe` is for its first block."""
    whole = probe, jnp.zeros_like(frozen(rhs[1]))
    return _solve_iteratively(minres, product, rhs, trusted, kept, whole)


def solve_with_inverse(
    product: Callable[[Vector], Vector],
    inverse: Callable[[Array, Array], tuple[Array, Array]],
    rhs: tuple[Vector, Array],
    trusted: Array,
    probe: Vector,
) -> Vector:
    """The same again, by a flat solve that also returns its relative residual."""
    eps = tree.eps(rhs)

    def solve(_: Any, b: Vector) -> Vector:
        sides = jnp.stack([tree.flatten(v) for v in ((probe, jnp.zeros_like(b[1])), b)])
        solutions, errors = lax.map(lambda side: inverse(side, trusted), sides)
        is_regular = (errors[0] <= 0.01 / tree.size(b) ** 0.5) & (errors[1] <= eps**HALF)
        return or_nan(tree.unflatten(solutions[1], b), b, trusted & is_regular)

    return lax.custom_linear_solve(product, _linked(rhs), solve, symmetric=True)


def _linked(rhs: Vector) -> Vector:
    """JAX can't transpose a solve if some leaves of its right-hand side are constant zeros."""
    if len(jax.tree.leaves(rhs)) == 1:
        return rhs
    link = 0 * tree.total(rhs)
    return jax.tree.map(lambda leaf: leaf + link, rhs)


def _solve_iteratively(
    method: Callable[..., tuple[Vector, Array]],
    product: Callable[[Vector], Vector],
    rhs: Vector,
    trusted: Array,
    kept: Vector | None,
    probe: Vector,
    inverse: Callable[[Vector], Vector] | None = None,
) -> Vector:
    """`kept` marks the unknowns that count."""
    eps, size = tree.eps(rhs), tree.size(rhs)

    def attempt(
        product: Callable[[Vector], Vector], b: Vector, rtol: float, wanted: Array
    ) -> tuple[Vector, Array, Vector, Array]:
        direction, length = tree.normalize(b)
        start = tree.scale(wanted.astype(length.dtype), direction)
        solution, estimate = method(product, start, atol=rtol, max_steps=10 * size + 100)
        # The recurrence's residual can drift from the true one when A is nearly singular.
        residual = tree.subtract(product(solution), direction)
        has_ended = wanted & (estimate <= rtol)
        is_small = tree.norm(residual) <= max(eps**HALF, 2 * rtol) * 4
        return tree.scale(length, solution), has_ended, tree.scale(length, residual), is_small

    def solve(product: Callable[[Vector], Vector], b: Vector) -> Vector:
        sample = probe if kept is None else tree.mask(kept, probe)
        _, has_ended, _, is_small = attempt(product, sample, 0.01 / size**0.5, trusted)
        solution, has_ended, residual, is_small = attempt(
            product, b if kept is None else tree.mask(kept, b), eps**TIGHT, has_ended & is_small
        )
        if inverse is not None:
            # In an ill-conditioned system, rounding the solution alone leaves a large residual.
            is_close = tree.norm(inverse(residual)) <= eps**COARSE * tree.norm(solution)
            is_small |= is_close & (tree.norm(residual) <= eps**ROUGH * tree.norm(b))
        return or_nan(solution, b, has_ended & is_small)

    return lax.custom_linear_solve(product, _linked(rhs), solve, symmetric=True)

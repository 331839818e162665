"""Derivatives of a subproblem's solution, from (H + λI)p = −g and λ(‖p‖ − Δ) = 0.

With A = H + λI and r = dg + dH p, the first condition gives A dp + dλ p = −r. Inside the region
dλ = 0. On its boundary dp = u dΔ + t, where u = p/Δ and t is orthogonal to u. A is definite on
that tangent space even in the hard case, unless the leftmost eigenvalue is repeated.
"""

from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.tree import Vector
from .._operators import AbstractOperator, Dense, matrix_of
from .linear import frozen, nan_unless, push_forward, solve_with_matrix, solve_with_products

Inputs = tuple[AbstractOperator, Vector, Array]


class Outputs(NamedTuple):
    p: Vector
    value: Array
    multiplier: Array


@eqx.filter_custom_jvp
def differentiable_step(
    inputs: Inputs, found: Outputs, on_boundary: Array, success: Array
) -> Outputs:
    """`found`, computed with derivatives stopped, as a function of Hessian, gradient and radius."""
    return found


@differentiable_step.def_jvp
def _(primals: tuple[Inputs, Outputs, Array, Array], tangents: Any) -> tuple[Outputs, Outputs]:
    (hessian, grad, radius), _, on_boundary, success = primals
    # Calling the rule again makes it differentiable to any order.
    p, _, multiplier = found = differentiable_step(*primals)

    def moving_parts(inputs: Inputs) -> tuple[Vector, Array, Array]:
        hessian, grad, radius = inputs
        image = hessian.mv(p)
        return tree.add(grad, image), tree.dot(grad, p) + 0.5 * tree.dot(p, image), radius

    r, model_change, radius_change = push_forward(
        moving_parts, primals[0], tangents[0], reverse=False
    )
    u = tree.scale(jnp.where(on_boundary, 1 / radius, 0), p)
    # Any positive curvature along u makes the projected matrix regular. This one has its scale.
    stiffness = multiplier + tree.norm(frozen(grad)) / radius

    def shifted(v: Vector) -> Vector:
        return tree.add_scaled(hessian.mv(v), multiplier, v)

    def tangential(v: Vector) -> Vector:
        return tree.add_scaled(v, -tree.dot(u, v), u)

    def projected(v: Vector) -> Vector:
        return tree.add_scaled(tangential(shifted(tangential(v))), stiffness * tree.dot(u, v), u)

    rhs = tangential(tree.scale(-1, tree.add_scaled(r, radius_change, shifted(u))))
    if isinstance(hessian, Dense):
        sideways = solve_with_matrix(matrix_of(projected, p), rhs, success)
    else:
        sideways = solve_with_products(projected, rhs, success)
    p_change = tree.add_scaled(sideways, radius_change, u)
    # By symmetry uᵀA dp = (Au)·dp, and Au = −g/Δ.
    multiplier_change = jnp.where(
        on_boundary, (tree.dot(grad, p_change) / radius - tree.dot(u, r)) / radius, 0
    )
    value_change = model_change - multiplier * radius * radius_change
    return found, Outputs(p_change, nan_unless(success, value_change), multiplier_change)


@eqx.filter_custom_jvp
def undifferentiable_step(inputs: Inputs, found: Outputs, *, solver_name: str) -> Outputs:
    return found


@undifferentiable_step.def_jvp
def _(primals: Any, tangents: Any, *, solver_name: str) -> NoReturn:
    raise NotImplementedError(
        f"A step of `{solver_name}` can't be differentiated, because it doesn't satisfy the "
        "optimality conditions. Use an exact `solver`, such as `trjax.MoreSorensen()` or "
        "`trjax.GLTR()`, or apply `jax.lax.stop_gradient` to the inputs."
    )

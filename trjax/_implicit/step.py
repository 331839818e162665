"""Derivatives of a subproblem's solution, from (H + λM)p = −g and λ(‖p‖_M − Δ) = 0.

With A = H + λM and r = dg + dH p + λ dM p, the first condition gives A dp + dλ Mp = −r. Inside the
region dλ = 0. On its boundary dp = eu + t, where u = p/Δ, e = dΔ − ½ uᵀdM p, and t is M-orthogonal
to u. A is definite on that tangent space even in the hard case, unless the leftmost eigenvalue is
repeated.
"""

from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.krylov.spaces import Space
from .._linalg.tree import Vector
from .._operators.base import AbstractOperator, matrix_of
from .linear import frozen, nan_unless, push_forward, solve_with_matrix, solve_with_products

Inputs = tuple[AbstractOperator, Vector, Array, AbstractOperator | None]
"""H, g, Δ and M. M equals the identity, and is given only if it has a derivative."""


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
    (hessian, grad, radius, metric), _, on_boundary, success = primals
    # Calling the rule again makes it differentiable to any order.
    p, _, multiplier = found = differentiable_step(*primals)
    u = tree.scale(jnp.where(on_boundary, 1 / radius, 0), p)

    def moving_parts(inputs: Inputs) -> tuple[Vector, Array, Array]:
        hessian, grad, radius, metric = inputs
        image, weighted = hessian.mv(p), _weigh(metric, p)
        residual = tree.add_scaled(tree.add(grad, image), multiplier, weighted)
        model = tree.dot(grad, p) + 0.5 * tree.dot(p, image)
        return residual, model, radius - 0.5 * tree.dot(u, weighted)

    r, model_change, e = push_forward(moving_parts, primals[0], tangents[0], reverse=False)
    normal = _weigh(metric, u)
    # Any positive curvature along the normal makes the projected matrix regular. This has its
    # scale.
    stiffness = frozen(multiplier + tree.norm(frozen(grad)) / radius)

    def shifted(v: Vector) -> Vector:
        return tree.add_scaled(hessian.mv(v), multiplier, _weigh(metric, v))

    def tangential(force: Vector) -> Vector:
        return tree.add_scaled(force, -tree.dot(u, force), normal)

    def projected(v: Vector) -> Vector:
        outward = tree.dot(normal, v)
        image = tangential(shifted(tree.add_scaled(v, -outward, u)))
        return tree.add_scaled(image, stiffness * outward, normal)

    rhs = tangential(tree.scale(-1, tree.add_scaled(r, e, shifted(u))))
    if hessian.is_explicit:
        sideways = solve_with_matrix(matrix_of(projected, p), rhs, success)
    else:
        units = frozen(hessian).natural_units(frozen(multiplier), p)
        # In the hard case H + λI itself is singular.
        inverse = frozen(hessian).rough_inverse(1.001 * frozen(multiplier))
        sideways = solve_with_products(projected, rhs, success, units, space=Space(inverse))
    p_change = tree.add_scaled(sideways, e, u)
    # By symmetry uᵀA dp = (Au)·dp, and Au = −g/Δ.
    multiplier_change = jnp.where(
        on_boundary, (tree.dot(grad, p_change) / radius - tree.dot(u, r)) / radius, 0
    )
    value_change = model_change - multiplier * radius * e
    return found, Outputs(p_change, nan_unless(success, value_change), multiplier_change)


def _weigh(metric: AbstractOperator | None, v: Vector) -> Vector:
    return v if metric is None else metric.mv(v)


@eqx.filter_custom_jvp
def undifferentiable_step(inputs: Inputs, found: Outputs, *, solver_name: str) -> Outputs:
    return found


@undifferentiable_step.def_jvp
def _(primals: Any, tangents: Any, *, solver_name: str) -> NoReturn:
    raise NotImplementedError(
        f"A step of `{solver_name}` can't be differentiated, because it doesn't satisfy the "
        "optimality conditions in a fixed norm. Use `trjax.MoreSorensen()`, `trjax.IPSSM()` or "
        "`trjax.GLTR()` with no preconditioner, or apply `jax.lax.stop_gradient` to "
        "the inputs."
    )

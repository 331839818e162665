"""Derivatives of an unconstrained minimiser x(θ), from ∇f(x, θ) = 0.

Differentiating that condition gives H dx = −∂θ∇f dθ. The value needs no solve, since
df = ∂θf dθ at a stationary point.
"""

from typing import Any

import equinox as eqx
from jax import Array

from .._linalg import tree
from .._linalg.tree import Vector
from .._models.objective import Objective, Point
from .._operators import Dense
from .linear import nan_unless, push_forward, solve_with_matrix, solve_with_products

_DENSE_SIZE = 128
"""A derivative takes one factorisation, so it pays up to a larger size than a solve does."""


@eqx.filter_custom_jvp
def differentiable_minimizer(objective: Objective, point: Point, success: Array) -> Point:
    """`point`, which was found with derivatives stopped, as a function of the objective."""
    return point


@differentiable_minimizer.def_jvp
def _(primals: tuple[Objective, Point, Array], tangents: Any) -> tuple[Point, Point]:
    objective, point, success = primals
    # Calling the rule again makes it differentiable to any order.
    point = differentiable_minimizer(objective, point, success)
    x = point.x

    def value_and_grad(objective: Objective) -> tuple[Array, Vector]:
        return objective.evaluate(x)[1:]

    value_change, grad_change = push_forward(
        value_and_grad, objective, tangents[0], reverse=objective.autodiff == "reverse"
    )
    hessian = objective.second_derivative(x, as_matrix=tree.size(x) <= _DENSE_SIZE)
    rhs = tree.scale(-1, grad_change)
    if isinstance(hessian, Dense):
        x_change = solve_with_matrix(hessian.matrix, rhs, success)
    else:
        x_change = solve_with_products(hessian.mv, rhs, success, objective.scale)
    grad_change = nan_unless(success, tree.scale(0, grad_change))
    return point, Point(x_change, nan_unless(success, value_change), grad_change)

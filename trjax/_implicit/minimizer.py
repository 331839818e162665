"""Derivatives of a minimiser, from its optimality conditions on the active set.

With L = f − λ·c, the conditions are ∇L = 0 on the free variables, c = 0 for the active constraints,
and x = bound for the other variables. Differentiating them gives one symmetric system for dx and
dλ. The value needs no solve: df = ∂θL dθ + ∇L·d(bound).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._constraints.interior.newton.forms import Form
from .._constraints.interior.newton.tangent import kkt_inverse
from .._constraints.interior.program import Program
from .._constraints.problem import Problem
from .._defaults.sizes import DENSE_DERIVATIVE_SIZE
from .._linalg import tree
from .._linalg.krylov.spaces import EUCLIDEAN, Space
from .._linalg.tree import Vector
from .._operators.base import AbstractOperator, Product
from .._subproblem.preconditioners import AbstractPreconditioner
from .least_norm import solve_conditions
from .linear import (
    frozen,
    nan_unless,
    push_forward,
    solve_indefinite,
    solve_with_inverse,
    solve_with_products,
    zero_or_nan,
)


class Optimum(NamedTuple):
    x: Vector
    value: Array
    grad: Vector
    multipliers: Array
    """Of `Problem.all_constraints`."""


class ActiveSet(NamedTuple):
    constraints: Array
    preconditioner: AbstractPreconditioner | None = None
    """The solver's, which the tangent solve needs as much as the steps did."""
    form: Form | None = None
    """Or the interior method's matrices."""
    dense_size: int = DENSE_DERIVATIVE_SIZE
    """The most unknowns for which the system is formed."""


@eqx.filter_custom_jvp
def differentiable_optimum(
    problem: Problem, found: Optimum, active: ActiveSet, success: Array
) -> Optimum:
    """`found`, computed with derivatives stopped, as a function of the problem."""
    return found


@differentiable_optimum.def_jvp
def _(primals: tuple[Problem, Optimum, ActiveSet, Array], tangents: Any) -> tuple[Optimum, Optimum]:
    problem, _, active, success = primals
    # Calling the rule again makes it differentiable to any order.
    found = differentiable_optimum(*primals)
    x, multipliers, box = found.x, found.multipliers, problem.box
    stationarity = lagrangian_gradient(problem, found)
    free = None if box is None else box.is_free(x)

    is_reverse = problem.objective.autodiff == "reverse"

    def changes(problem: Problem, tangents: Problem, point: Optimum) -> tuple[Any, ...]:
        def conditions(problem: Problem) -> tuple[Array, Vector, Vector, Array, Vector]:
            x, multipliers = point.x, point.multipliers
            placed = x if problem.box is None else _on_bounds(problem, x, stationarity, free)
            _, value, grad, _ = problem.objective.first_order(placed)
            constraints = problem.all_constraints()
            if constraints is None:
                return value, grad, grad, multipliers, placed
            c, _, pull = constraints.linearise(placed)
            lagrangian = value - jnp.sum(multipliers * c)
            return lagrangian, grad, tree.subtract(grad, pull(multipliers)), c, placed

        return push_forward(conditions, problem, tangents, reverse=is_reverse)

    def typical() -> Vector:
        """The change in the Lagrangian's gradient, for an arbitrary one in the parameters."""
        fixed, point = frozen((problem, found))
        moving = jax.tree.map(
            lambda t, leaf: None if t is None else leaf,
            tangents[0],
            fixed,
            is_leaf=lambda t: t is None,
        )
        change = changes(fixed, tree.scrambled_like(moving), point)[2]
        return change if free is None else tree.mask(free, change)

    value_change, grad_change, stationarity_change, c_change, shift = changes(
        problem, tangents[0], found
    )
    size = tree.size(x) + len(multipliers)
    hessian = problem.objective.second_derivative(x, as_matrix=size <= active.dense_size)
    rhs = tree.scale(
        -1, stationarity_change if free is None else tree.mask(free, stationarity_change)
    )
    sides = rhs, jnp.where(active.constraints, c_change, 0)
    if hessian.is_explicit and (size <= active.dense_size or not len(multipliers)):
        move, multiplier_change = _solve_dense(
            problem, found, hessian, free, active, sides, success, typical
        )
    elif len(multipliers):
        move, multiplier_change = _solve_kkt(
            problem, found, hessian, free, active, sides, success, typical()
        )
    else:
        space = _space(*frozen((problem, x, free, active.preconditioner)))
        product = hessian.mv if free is None else hessian.restricted(free, 0.0).mv
        move = solve_with_products(
            product, rhs, success, problem.objective.scale, free, space, typical()
        )
        move, multiplier_change = move if free is None else tree.mask(free, move), c_change
    # JAX can't batch the transpose of an empty part of the solution.
    multiplier_change = multiplier_change if len(multipliers) else c_change
    if free is None and not len(multipliers):
        grad_change = zero_or_nan(success, grad_change)
    else:
        grad_change = tree.add(grad_change, hessian.mv(move))
    # The last term carries a NaN even if no variable is free.
    x_change = move
    if free is not None:
        x_change = tree.add(
            tree.add(move, nan_unless(success, shift)), zero_or_nan(success, stationarity_change)
        )
    return found, Optimum(
        x_change, nan_unless(success, value_change), grad_change, multiplier_change
    )


@eqx.filter_custom_jvp
def with_start(x0: Vector, zeros: Optimum, success: Array) -> Optimum:
    """Zeros whose derivative in the start is zero only if the solve has forgotten the start."""
    return zeros


@with_start.def_jvp
def _(primals: tuple[Vector, Optimum, Array], tangents: Any) -> tuple[Optimum, Optimum]:
    x0, zeros, success = primals
    moved = push_forward(
        lambda x0: tree.dot(x0, tree.scrambled_like(x0)), x0, tangents[0], reverse=False
    )
    return zeros, zero_or_nan(success, jax.tree.map(lambda zero: zero + moved, zeros))


def lagrangian_gradient(problem: Problem, found: Optimum) -> Vector:
    constraints = problem.all_constraints()
    if constraints is None:
        return found.grad
    return tree.subtract(found.grad, constraints.linearise(found.x).pull(found.multipliers))


def _on_bounds(problem: Problem, x: Vector, stationarity: Vector, free: Vector) -> Vector:
    """x again, but with each held variable following the bound that holds it."""
    assert problem.box is not None

    def place(x: Array, stationarity: Array, is_free: Array, lower: Array, upper: Array) -> Array:
        is_lower = jnp.where(lower == upper, stationarity > 0, x == lower)
        return jnp.where(is_free, x, jnp.where(is_lower, lower, upper))

    return jax.tree.map(place, x, stationarity, free, problem.box.lower, problem.box.upper)


def _space(
    problem: Problem, x: Vector, free: Vector | None, preconditioner: AbstractPreconditioner | None
) -> Space:
    if preconditioner is None or tree.size(x) <= DENSE_DERIVATIVE_SIZE:
        return EUCLIDEAN
    objective = problem.objective
    hessian = objective.rough_hessian(x)
    hessian = hessian if objective.scale is None else hessian.scaled(objective.scale)
    if free is None:
        return Space(preconditioner.inverse(preconditioner.gather(hessian, x)[0], 0.0))
    filler = tree.nonzero(tree.max_abs(hessian.mv(tree.scrambled_like(x))))
    inverse = preconditioner.inverse(
        preconditioner.gather(hessian.restricted(free, filler), x)[0], 0.0
    )
    return Space(lambda v: tree.mask(free, inverse(v)))


def _solve_dense(
    problem: Problem,
    found: Optimum,
    own: AbstractOperator,
    free: Vector | None,
    active: ActiveSet,
    rhs: tuple[Vector, Array],
    trusted: Array,
    typical: Callable[[], Vector],
) -> tuple[Vector, Array]:
    """[[W, −Jᵀ], [−J, 0]] [dx, dλ] = rhs, on the free variables and the active constraints."""
    x, constraints = found.x, problem.all_constraints()
    hessian = own.as_matrix(x)
    jacobian = jnp.zeros((0, len(hessian)), hessian.dtype)
    if constraints is not None:
        bending = constraints.weighted(-found.multipliers, problem.objective)
        hessian += bending.second_derivative(x, as_matrix=True).as_matrix(x)
        jacobian = constraints.jacobian(x)
    is_free = jnp.ones(len(hessian), bool) if free is None else tree.flatten(free)
    hessian = jnp.where(is_free[:, None] & is_free[None, :], hessian, 0)
    jacobian = jnp.where(active.constraints[:, None] & is_free[None, :], jacobian, 0)
    kept = jnp.append(is_free, active.constraints)
    solution = solve_conditions(
        hessian, jacobian, tree.flatten(rhs), kept, trusted, lambda: tree.flatten(typical())
    )
    return tree.unflatten(jnp.where(kept, solution, 0), rhs)


def _solve_kkt(
    problem: Problem,
    found: Optimum,
    own: AbstractOperator,
    free: Vector | None,
    active: ActiveSet,
    rhs: tuple[Vector, Array],
    trusted: Array,
    typical: Vector,
) -> tuple[Vector, Array]:
    """The same by the interior method's factor, or from products."""
    x, constraints = found.x, problem.all_constraints()
    assert constraints is not None
    bending = constraints.weighted(-found.multipliers, problem.objective)
    bending = bending.second_derivative(x, as_matrix=False)
    free = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, bool), x) if free is None else free
    kept = (free, active.constraints)
    _, push, pull = constraints.linearise(x)
    if active.form is not None:
        fixed, (_, _, grad, multipliers) = frozen((problem, found))
        point = (tree.flatten(frozen(x)), tree.flatten(grad), multipliers)
        program = Program.of(fixed, frozen(x))
        inverse = kkt_inverse(program, active.form, point, tree.flatten(free), active.constraints)

        def exact(v: tuple[Vector, Array]) -> tuple[Vector, Array]:
            return tree.subtract(tree.add(own.mv(v[0]), bending.mv(v[0])), pull(v[1])), -push(v[0])

        system = Product(exact).restricted(kept, 0.0)
        return tree.mask(kept, solve_with_inverse(system.mv, inverse, rhs, trusted, typical))

    probe = tree.scrambled_like(x)
    # MINRES needs the two blocks to be of one size.
    curvature = tree.nonzero(tree.max_abs(frozen(tree.add(own.mv(probe), bending.mv(probe)))))
    balance = curvature / tree.nonzero(tree.max_abs(frozen(push(probe))))

    def product(v: tuple[Vector, Array]) -> tuple[Vector, Array]:
        top = tree.add_scaled(tree.add(own.mv(v[0]), bending.mv(v[0])), -balance, pull(v[1]))
        return top, -balance * push(v[0])

    system = Product(product).restricted(kept, 0.0)
    move, scaled = solve_indefinite(system.mv, (rhs[0], balance * rhs[1]), trusted, kept, typical)
    return tree.mask(kept, (move, balance * scaled))

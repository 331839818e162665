"""Derivatives of a penalty step, from Coleman and Hempel's extended system.

With r = (c + Jp)/μ as a further unknown, the conditions are

    (B + λI)p + Jᵀr + ∇f = 0,    Jp − μr + c = 0,    λ(‖p‖ − Δ) = 0,

and no term grows as μ → 0.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linalg import dense, tree
from .._linalg.krylov.refinement import refine
from .._linalg.precision import TIGHT
from .._linalg.tree import Vector
from .._operators.penalty import Penalised
from .._operators.sparse_penalty import SparsePenalised
from .least_norm import solve_saddle_matrix
from .linear import frozen, nan_unless, push_forward, solve_with_inverse
from .step import Outputs

Inputs = tuple[Penalised | SparsePenalised, Vector, Array]

_REFINEMENTS = 20


class _Extended(NamedTuple):
    p: Array
    r: Array
    multiplier: Array
    value: Array


def differentiable_penalty_step(
    inputs: Inputs, found: Outputs, on_boundary: Array, success: Array
) -> Outputs:
    penalty, grad, _ = frozen(inputs)
    p = tree.flatten(found.p)
    if isinstance(penalty, Penalised):
        r = _forces(penalty, tree.flatten(grad), p, found.multiplier)
    else:
        factor = penalty.factor(2 * tree.nonzero(found.multiplier + penalty.soft_norm()))
        _, r = factor.correction(tree.flatten(grad), p, found.multiplier)
    p, _, multiplier, value = _attach(
        inputs, _Extended(p, r, found.multiplier, found.value), on_boundary, success
    )
    return Outputs(tree.unflatten(p, grad), value, multiplier)


def _forces(penalty: Penalised, grad: Array, p: Array, multiplier: Array) -> Array:
    """r. Along a stiff direction c + Jp cancels, so there it comes from the first condition."""
    assert penalty.residual is not None
    rotated = penalty.rotated()
    sizes = jnp.max(jnp.abs(rotated.jacobian), axis=0)
    is_stiff = sizes**2 > tree.max_abs(penalty.matrix) + multiplier
    columns = jnp.where(is_stiff[None, :], rotated.jacobian / sizes[None, :], 0)
    direct = (penalty.residual + dense.matvec(penalty.jacobian, p)) / penalty.mu
    pull = grad + dense.matvec(penalty.matrix, p) + multiplier * p
    balance = -dense.matvec(rotated.basis[: len(sizes)], pull) / (sizes * jnp.sqrt(penalty.mu))
    missing = jnp.where(is_stiff, balance - dense.matvec(columns.T, direct), 0)
    gram = dense.add_diagonal(dense.matmul(columns.T, columns), ~is_stiff)
    return direct + dense.matvec(columns, dense.cholesky_solve(dense.cholesky(gram), missing))


@eqx.filter_custom_jvp
def _attach(inputs: Inputs, found: _Extended, on_boundary: Array, success: Array) -> _Extended:
    return found


@_attach.def_jvp
def _(
    primals: tuple[Inputs, _Extended, Array, Array], tangents: Any
) -> tuple[_Extended, _Extended]:
    (penalty, _, _), _, on_boundary, success = primals
    p, r, multiplier, _ = found = _attach(*primals)

    def conditions(inputs: Inputs) -> tuple[tuple[Array, Array, Array], Array]:
        penalty, grad, radius = inputs
        assert penalty.residual is not None
        g, c, mu = tree.flatten(grad), penalty.residual, penalty.mu
        bent, moved = penalty.bend(p), c + penalty.push(p)
        stationarity = g + bent + penalty.pull(r)
        outside = jnp.where(on_boundary, -0.5 * radius**2, 0)
        # The value is the saddle value of this function of p, r and λ.
        lagrangian = (
            tree.dot(p, g + 0.5 * bent) + tree.dot(r, moved - 0.5 * mu * r) + multiplier * outside
        )
        return (stationarity, moved - mu * r, outside[None]), lagrangian - 0.5 * tree.dot(c, c / mu)

    changes, value_change = push_forward(conditions, primals[0], tangents[0], reverse=False)
    rhs, normal = tree.scale(-1, changes), jnp.where(on_boundary, p, 0)
    if isinstance(penalty, Penalised):
        solution = _solve_dense(penalty, multiplier, normal, rhs, on_boundary, success)
    else:
        solution = _solve_sparse(penalty, multiplier, normal, rhs, on_boundary, success)
    p_change, r_change, multiplier_change = solution
    multiplier_change = jnp.where(on_boundary, multiplier_change[0], 0)
    return found, _Extended(
        p_change, r_change, multiplier_change, nan_unless(success, value_change)
    )


def _solve_dense(
    penalty: Penalised, shift: Array, normal: Array, rhs: Vector, on_boundary: Array, success: Array
) -> Vector:
    number = len(penalty.jacobian)
    border = jnp.concatenate([penalty.jacobian, normal[None, :]])
    corner = jnp.diag(jnp.append(jnp.full(number, -penalty.mu), 0))
    matrix = jnp.block([[dense.add_diagonal(penalty.matrix, shift), border.T], [border, corner]])
    kept = jnp.append(jnp.ones(len(normal) + number, bool), on_boundary)
    return solve_saddle_matrix(matrix, rhs, len(normal), kept, success)


def _solve_sparse(
    penalty: SparsePenalised,
    shift: Array,
    normal: Array,
    rhs: Vector,
    on_boundary: Array,
    success: Array,
) -> Vector:
    """The factor is for a slightly larger λ, as in the hard case that of λ itself is singular."""
    n, eps = len(normal), tree.eps(normal)

    def product(parts: tuple, v: tuple[Array, Array]) -> tuple[Array, Array]:
        (penalty, shift, normal), x, r, last = parts, v[0], v[1][:-1], v[1][-1]
        top = penalty.bend(x) + shift * x + penalty.pull(r) + last * normal
        outward = jnp.where(on_boundary, tree.dot(normal, x), last)
        return top, jnp.append(penalty.push(x) - penalty.mu * r, outward)

    fixed, at, along = frozen((penalty, shift, normal))
    factor, size = fixed.factor(1.001 * at), tree.nonzero(fixed.soft_norm() + at)
    leaning, pulled = factor.solve_both(along, 0 * fixed.residual)
    border = jnp.where(on_boundary, tree.dot(along, along) / size, 1)
    units = jnp.sqrt(jnp.hstack([jnp.full(n, size), fixed.mu + fixed.compliance(at), border]))

    def rough(v: Array) -> Array:
        v = v * units
        x, r = factor.solve_both(v[:n], v[n:-1])
        last = (tree.dot(along, x) - v[-1]) / jnp.where(on_boundary, tree.dot(along, leaning), -1)
        return jnp.hstack([x - last * leaning, r - last * pulled, last])

    def inverse(b: Array, wanted: Array) -> tuple[Array, Array]:
        found = refine(
            lambda v: jnp.hstack(product((fixed, at, along), (v[:n], v[n:]))) / units,
            rough,
            b / units,
            rtol=eps**TIGHT,
            atol=0.0,
            max_steps=_REFINEMENTS,
            wanted=wanted,
        )
        return found.solution, found.error

    live, sides = (
        functools.partial(product, (penalty, shift, normal)),
        (rhs[0], jnp.hstack(rhs[1:])),
    )
    x, rest = solve_with_inverse(
        live, inverse, sides, success, tree.scrambled_like(frozen(sides[0]))
    )
    return x, rest[:-1], rest[-1:]

"""Derivatives of a penalty step, from Coleman and Hempel's extended system.

With r = (c + Jp)/μ as a further unknown, the conditions are

    (B + λI)p + Jᵀr + ∇f = 0,    Jp − μr + c = 0,    λ(‖p‖ − Δ) = 0,

and no term grows as μ → 0.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linalg import dense, tree
from .._linalg.tree import Vector
from .._operators.penalty import Penalised
from .linear import frozen, nan_unless, push_forward, solve_saddle_matrix
from .step import Outputs

Inputs = tuple[Penalised, Vector, Array]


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
    r = _forces(penalty, tree.flatten(grad), p, found.multiplier)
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
        bent, moved = dense.matvec(penalty.matrix, p), c + dense.matvec(penalty.jacobian, p)
        stationarity = g + bent + dense.matvec(penalty.jacobian.T, r)
        outside = jnp.where(on_boundary, -0.5 * radius**2, 0)
        # The value is the saddle value of this function of p, r and λ.
        lagrangian = (
            tree.dot(p, g + 0.5 * bent) + tree.dot(r, moved - 0.5 * mu * r) + multiplier * outside
        )
        return (stationarity, moved - mu * r, outside[None]), lagrangian - 0.5 * tree.dot(c, c / mu)

    changes, value_change = push_forward(conditions, primals[0], tangents[0], reverse=False)
    normal, number = jnp.where(on_boundary, p, 0)[None, :], len(r)
    border = jnp.concatenate([penalty.jacobian, normal])
    corner = jnp.diag(jnp.append(jnp.full(number, -penalty.mu), 0))
    matrix = jnp.block(
        [[dense.add_diagonal(penalty.matrix, multiplier), border.T], [border, corner]]
    )
    kept = jnp.append(jnp.ones(len(p) + number, bool), on_boundary)
    p_change, r_change, multiplier_change = solve_saddle_matrix(
        matrix, tree.scale(-1, changes), len(p), kept, success
    )
    multiplier_change = jnp.where(on_boundary, multiplier_change[0], 0)
    return found, _Extended(
        p_change, r_change, multiplier_change, nan_unless(success, value_change)
    )

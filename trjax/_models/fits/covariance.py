"""The covariance of a least-squares estimate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg import dense, tree
from ..._linalg.dense.tall import inverse_root, right_singular
from ..._linalg.tree import Vector
from ..._operators.base import check_dense_size
from ..._operators.factored import Factored
from .sum_of_squares import Residual, SumOfSquares


def covariance_at(
    objective: SumOfSquares,
    x: Vector,
    free: Array,
    rows: Array | int,
    place: Callable[[Vector], Vector] | None,
    *,
    absolute: bool,
) -> tuple[Array, Array]:
    """s²(JᵀJ)⁻¹ on the free variables, or Huber's sandwich estimate under a robust loss.

    A variable that the data don't determine has infinite variance and NaN covariances. The
    standard errors come too, since they may be in range where their squares are not. Where x holds
    coordinates, both are for the point `place(x)`.
    """
    check_dense_size(tree.size(x))
    eps = objective.eps
    residual, transposed = objective.jacobian(x)
    jacobian = jnp.where(free[None, :], transposed.T, 0)
    # Equal columns keep the variables' units out of the decision on rank.
    units = 1 / tree.nonzero(lax.stop_gradient(Factored(jacobian).column_norms()))
    weighted, scores = _robust_rows(objective, residual, jacobian * units[None, :])
    singular, right = right_singular(weighted)
    is_real = singular > 10 * max(jacobian.shape) ** 0.5 * eps * singular[0]
    root = inverse_root(weighted, singular, right, is_real)
    spare = (rows - jnp.sum(is_real)).astype(root.dtype)
    if scores is not None:
        root, factor = dense.matmul(scores, dense.matmul(root.T, root)), rows / spare
    else:
        factor = 1 if absolute else tree.dot(residual, residual) / spare
    units = units / objective.unit if absolute else units
    if place is not None:
        lift = jax.jacfwd(lambda v: tree.flatten(place(tree.unflatten(v, x))))(tree.flatten(x))
        lift *= jnp.where(free, units, 0)[None, :]
        units = lax.stop_gradient(Factored(lift.T).column_norms())
        lift, free = lift / tree.nonzero(units)[:, None], units > 0
        root, right = dense.matmul(root, lift.T), dense.matmul(right, lax.stop_gradient(lift).T)
    covariance = dense.matmul(root.T, root) * factor
    errors = jnp.where(free, units * jnp.sqrt(jnp.where(free, jnp.diagonal(covariance), 1)), 0)
    covariance = dense.scale_both_sides(covariance, units)
    outside = 1 - jnp.sum(jnp.where(is_real[:, None], right**2, 0), axis=0)
    is_unknown = free & ((outside > 100 * eps) | ((spare == 0) & (not absolute)))
    covariance = jnp.where(free[:, None] & free[None, :], covariance, 0)
    unknown = jnp.where(jnp.eye(len(free), dtype=bool), jnp.inf, jnp.nan)
    covariance = jnp.where(is_unknown[:, None] | is_unknown[None, :], unknown, covariance)
    return covariance, jnp.where(is_unknown, jnp.inf, errors)


def _robust_rows(
    objective: SumOfSquares, residual: Residual, jacobian: Array
) -> tuple[Array, Array | None]:
    """A root of the losses' curvature times J, and the gradient of each block's term."""
    if objective.losses is None:
        return jacobian, None
    weighted, scores, size = [], [], jacobian.shape[1]
    parts = jnp.split(jacobian, np.cumsum([r.size for r in residual])[:-1])
    for loss, r, part in zip(objective.losses, residual, parts, strict=True):
        part, axes = part.reshape(*r.shape, size), loss.axes if loss else (0,)
        across, along = loss.curvatures(r, objective.unit) if loss else (jnp.ones_like(r[:1]),) * 2
        radial = jnp.sum(r[..., None] * part, axis=axes, keepdims=True)
        scores.append((across[..., None] * radial).reshape(-1, size))
        across, along = (jnp.sqrt(jnp.maximum(c, 0))[..., None] for c in (across, along))
        shares = r / tree.nonzero(jnp.sum(r**2, axis=axes, keepdims=True))
        rows = across * part + (along - across) * shares[..., None] * radial
        weighted.append(rows.reshape(-1, size))
    return jnp.concatenate(weighted), jnp.concatenate(scores)

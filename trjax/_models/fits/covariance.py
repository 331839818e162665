"""The covariance of a least-squares estimate."""

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import dense, tree
from ..._linalg.dense.tall import inverse_root, right_singular
from ..._linalg.tree import Vector
from ..._operators.base import check_dense_size
from ..._operators.factored import Factored
from .sum_of_squares import SumOfSquares


def covariance_at(
    objective: SumOfSquares, x: Vector, free: Array, rows: Array | int, *, absolute: bool
) -> tuple[Array, Array]:
    """s²(JᵀJ)⁻¹ on the free variables, or Huber's sandwich estimate under a robust loss.

    A variable that the data don't determine has infinite variance and NaN covariances. The
    standard errors come too, since they may be in range where their squares are not.
    """
    check_dense_size(tree.size(x))
    eps = objective.eps
    residual, transposed = objective.jacobian(x)
    _, force, weights = objective.weigh(residual)
    jacobian = jnp.where(free[None, :], transposed.T, 0)
    # Equal columns keep the variables' units out of the decision on rank.
    units = 1 / tree.nonzero(lax.stop_gradient(Factored(jacobian).column_norms()))
    jacobian = jacobian * units[None, :]
    weighted = jacobian if weights is None else tree.flatten(weights)[:, None] * jacobian
    singular, right = right_singular(weighted)
    is_real = singular > 10 * max(jacobian.shape) ** 0.5 * eps * singular[0]
    root = inverse_root(weighted, singular, right, is_real)
    inverse = dense.matmul(root.T, root)

    spare = (rows - jnp.sum(is_real)).astype(inverse.dtype)
    if weights is not None:
        influence = dense.matmul(tree.flatten(force)[:, None] * jacobian, inverse)
        covariance = dense.matmul(influence.T, influence) * (rows / spare)
    else:
        covariance = inverse if absolute else inverse * tree.dot(residual, residual) / spare
    units = units / objective.unit if absolute else units
    errors = jnp.where(free, units * jnp.sqrt(jnp.where(free, jnp.diagonal(covariance), 1)), 0)
    covariance = dense.scale_both_sides(covariance, units)

    outside = 1 - jnp.sum(jnp.where(is_real[:, None], right**2, 0), axis=0)
    is_unknown = free & ((outside > 100 * eps) | ((spare == 0) & (not absolute)))
    covariance = jnp.where(free[:, None] & free[None, :], covariance, 0)
    unknown = jnp.where(jnp.eye(len(free), dtype=bool), jnp.inf, jnp.nan)
    covariance = jnp.where(is_unknown[:, None] | is_unknown[None, :], unknown, covariance)
    return covariance, jnp.where(is_unknown, jnp.inf, errors)

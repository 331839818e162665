"""What a robust loss does to a covariance. ψ is the gradient of the loss in the residual."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg import dense, tree
from .._models.fits.sum_of_squares import Residual, SumOfSquares

_HIGH_LEVERAGE = 1 / 3


class Moments(NamedTuple):
    """Over the rows that count."""

    variance: Array
    """Σψ², over the degrees of freedom."""
    slope: Array | float
    """The mean of ψ′."""
    correction: Array | float
    """K in Huber's Robust Statistics (1981), section 7.6."""

    @staticmethod
    def of(objective: SumOfSquares, residual: Residual, rows: Array, spare: Array) -> "Moments":
        force = objective.weigh(residual).force
        variance = tree.dot(force, force) / tree.nonzero(spare)
        if objective.losses is None:
            return Moments(variance, 1.0, 1.0)
        # A row that a mask leaves out has ψ′ = 1, so it adds nothing to these sums.
        lacks = [
            1 - loss.mean_curvature(r, objective.unit) if loss else jnp.zeros_like(r)
            for loss, r in zip(objective.losses, residual, strict=True)
        ]
        lack = tree.total(lacks) / rows
        scatter = tree.dot(lacks, lacks) / rows - lack**2
        slope = jnp.maximum(1 - lack, tree.eps(lack))
        return Moments(variance, slope, 1 + (1 - spare / rows) * scatter / slope**2)

    @property
    def factor(self) -> Array:
        """The multiple of (JᵀJ)⁻¹ that is the covariance, if all rows have errors of one kind."""
        return self.variance * (self.correction / self.slope) ** 2


def robust_rows(
    objective: SumOfSquares, residual: Residual, jacobian: Array
) -> tuple[Array, Array]:
    """A root of the losses' curvature times J, and the gradient of each block's term."""
    assert objective.losses is not None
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


def sandwich_root(root: Array, weighted: Array, scores: Array, used: Array, pooled: Array) -> Array:
    """From a root of the bread. `used` is the rank over the number of rows.

    The fit passes through a row of leverage 1, such as a lone prior, so its residual says nothing
    of its error. As the leverage rises to that, the `pooled` variance of all rows stands in.
    """
    rows, scores = (dense.matmul(part, root.T) for part in (weighted, scores))
    usual = jnp.maximum(used, _HIGH_LEVERAGE)
    hidden = jnp.clip((jnp.sum(rows**2, axis=1) - usual) / tree.nonzero(1 - usual), 0, 1)
    meat = dense.matmul(scores.T, scores) / tree.nonzero(1 - used)
    meat += pooled * dense.matmul(rows.T, hidden[:, None] * rows)
    # It is singular along the directions that are held or unknown.
    info, diagonal = jnp.finfo(meat.dtype), lax.stop_gradient(jnp.diagonal(meat))
    lift = len(meat) * info.eps * diagonal + info.tiny
    return dense.matmul(dense.cholesky(dense.add_diagonal(meat, lift)).T, root)

"""A covariance in factored form, which may be infinite along some directions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import dense, tree
from .._operators.factored import Factored

_LEAK = 100
"""The rounding units of a function's squared slope that may seem to lie along an unknown way."""


class Spread(NamedTuple):
    """Σ = `factor`·URᵀRU, where R is `root` and U the diagonal of `units`.

    Unlike Σ, it keeps its digits where variables are nearly dependent, and its range where their
    squares would overflow.
    """

    root: Array
    unknown: Array
    """Rows that span the directions which the data don't determine, in the same units."""
    units: Array
    """0 for a variable that is held."""
    factor: Array

    def through(self, slopes: Array) -> "Spread":
        """Of the functions whose gradients are these rows."""
        slopes = jnp.where(self.units[None, :] == 0, 0, slopes * self.units[None, :])
        units = lax.stop_gradient(Factored(slopes.T).column_norms())
        lift = slopes.T / tree.nonzero(units)[None, :]
        unknown = dense.matmul(self.unknown, lax.stop_gradient(lift))
        return Spread(dense.matmul(self.root, lift), unknown, units, self.factor)

    def placed(self, places: Array, size: int) -> "Spread":
        """Among so many variables, of which the others are held."""

        def place(columns: Array) -> Array:
            return (
                jnp.zeros((*columns.shape[:-1], size), columns.dtype).at[..., places].set(columns)
            )

        return Spread(place(self.root), place(self.unknown), place(self.units), self.factor)

    def ways_for(self, functions: "Spread") -> Array:
        """For each function, the likeliest step that raises it by its error, if it has one."""
        lengths = jnp.sqrt(jnp.sum(functions.root**2, axis=0))
        shares = jnp.where(functions.is_unknown(), 0, jnp.sqrt(self.factor) / tree.nonzero(lengths))
        return shares[:, None] * dense.matmul(functions.root.T, self.root) * self.units[None, :]

    def is_unknown(self) -> Array:
        is_leaking = ~(jnp.sum(self.unknown**2, axis=0) <= _LEAK * tree.eps(self.root))
        return is_leaking & (self.units != 0)

    def errors(self) -> Array:
        variances = self.factor * jnp.sum(self.root**2, axis=0)
        is_nil = (self.units == 0) | (variances == 0)
        errors = jnp.where(is_nil, 0, self.units * jnp.sqrt(jnp.where(is_nil, 1, variances)))
        return jnp.where(self.is_unknown(), jnp.inf, errors)

    def covariance(self) -> Array:
        gram = self.factor * dense.matmul(self.root.T, self.root)
        return self._marked(dense.scale_both_sides(gram, self.units), jnp.inf)

    def correlation(self) -> Array:
        gram = dense.matmul(self.root.T, self.root)
        lengths = lax.rsqrt(tree.nonzero(jnp.diagonal(gram)))
        ratios = self._marked(jnp.clip(dense.scale_both_sides(gram, lengths), -1, 1), 1)
        return jnp.where(jnp.eye(len(gram), dtype=bool), 1, ratios)

    def _marked(self, matrix: Array, unknown_diagonal: float) -> Array:
        is_free, is_unknown = self.units != 0, self.is_unknown()
        matrix = jnp.where(is_free[:, None] & is_free[None, :], matrix, 0)
        marks = jnp.where(jnp.eye(len(matrix), dtype=bool), unknown_diagonal, jnp.nan)
        return jnp.where(is_unknown[:, None] | is_unknown[None, :], marks, matrix)

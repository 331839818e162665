"""Solves with a limited-memory BFGS matrix B, shifted or not, in the space of its pairs.

A vector is held by its coefficients [a, c] in a·g + Vᵀc, where V stacks the rows of S and then of
Y. The formulas are Byrd, Nocedal and Schnabel's (1994). R holds sᵢ·yⱼ where pair i is no newer than
pair j, L holds the rest, and D is the diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import dense, lapack, tree


class InverseBFGS(NamedTuple):
    """B starts from `gamma`·I, and its pair i is (sᵢ, `gains[i]`·yᵢ). An empty slot has gain 0."""

    gamma: Array
    gains: Array
    ages: Array
    gram: Array
    inverse_r: Array

    def solve(self, projections: Array) -> Array:
        """The c for which γB⁻¹v = v + Vᵀc, given Vv."""
        m = len(self.gains)
        alpha = dense.matvec(self.inverse_r, projections[:m])
        inner = self._softness() * alpha + dense.matvec(self.gram[m:, m:], alpha) - projections[m:]
        return jnp.concatenate([dense.matvec(self.inverse_r.T, inner), -alpha])

    def factor(self, shift: Array) -> Callable[[Array], Array]:
        """The same map for (γ + λ)(B + λI)⁻¹, by the Sherman–Morrison–Woodbury formula."""
        m = len(self.gains)
        relative = shift / self.gamma
        is_newer = self.ages[:, None] < self.ages[None, :]
        mixed = jnp.where(is_newer, -relative, 1) * self.gram[:m, m:]
        lower_right = dense.add_diagonal(self.gram[m:, m:], (1 + relative) * self._softness())
        system = jnp.block([[-relative * self.gram[:m, :m], mixed], [mixed.T, lower_right]])
        system = dense.add_diagonal(system, jnp.tile(self.gains == 0, 2))
        factors, pivots = lapack.lu_factor(system)
        return lambda projections: -lapack.lu_solve(factors, pivots, projections)

    def _softness(self) -> Array:
        """γD, in the units of the stored rows."""
        m = len(self.gains)
        return self.gamma / tree.nonzero(self.gains) * jnp.diagonal(self.gram[:m, m:])


def replace_pair(inverse_r: Array, slot: Array, column: Array) -> Array:
    """R⁻¹ once the oldest pair, in `slot`, gives way to one with sᵢ·y = `column[i]`.

    The inverse of a triangle's trailing block is the trailing block of its inverse. A zero column
    leaves the slot empty.
    """
    here = jnp.arange(len(column)) == slot
    kept = jnp.where(here[:, None] | here[None, :], 0, inverse_r)
    pivot = column[slot]
    new_column = jnp.where(here, 1, -dense.matvec(kept, column)) / tree.nonzero(pivot)
    return jnp.where(here[None, :] & (pivot != 0), new_column[:, None], kept)

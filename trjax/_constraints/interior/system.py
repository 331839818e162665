"""The Newton system of one model, through Cholesky's factor of a penalised matrix.

    [ W + Σ + λI   −Jᵀ ] [dx]   [a]
    [ J             D  ] [dy] = [b]

D is zero for an equality. With a small δ added to it, eliminating dy leaves Coleman and Hempel's
W + Σ + λI + Jᵀ(D + δ)⁻¹J, which is definite just where the system has a minimiser's inertia.
Refinement then removes δ. A long chain of equalities has smooth modes, which a δ that float32 can
hold would barely restrain. The form may split those rows, which allows a far smaller one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.krylov.refinement import Refined, refine
from ..._linalg.sparse.condensed import Weights
from .forms import Form, Matrix, entrywise

_PENALTY_DIGITS = 0.7
"""δ as a power of eps, beside the row's Σ Jᵢⱼ²/wⱼ. A smaller one would round W away."""
_KEPT = 4
"""The rounding units of δ that stay, so that dependent rows have a solution."""
_DIRECT_DIGITS, _SPLIT_DIGITS = 0.55, 1.4
"""For a split row: the δ of the part that is added to W, and of the whole.

A wider gap between them would leave the pivot of a dependent row to rounding.
"""
_FLATTEST, _FLATTEST_IN_FLOAT32 = 1e-3, 0.3
"""The least wⱼ, beside a typical one. A flat variable, such as a state, would make δ too large."""
_REFINEMENTS = 12


def typical_curvature(peaks: Array, slope: Array, size: Array) -> Array:
    """The mean over W's rows that aren't zero, or what changes this slope over this size."""
    mean = jnp.sum(peaks) / jnp.maximum(jnp.sum(peaks > 0, dtype=peaks.dtype), 1)
    return tree.nonzero(jnp.maximum(slope / size, mean))


class Factored(NamedTuple):
    values: Array
    shift: Array
    """λ."""
    weights: Array
    """wⱼ, the size of each row of W + Σ + λI."""
    compliance: Array
    """Σ Jᵢⱼ²/wⱼ."""


class System(NamedTuple):
    """The matrices are zero for a variable that is held, and for a row that is left out."""

    form: Form
    hessian: Matrix
    jacobian: Matrix
    diagonal: Array
    """Σ."""
    softness: Array
    """D."""
    play: Array
    """A δ that stays, so that rounding in dependent rows can't move y far."""
    is_free: Array
    peaks: Array
    """Of W's rows."""
    curvature: Array
    """A typical one, which is positive."""

    def factor(self, shift: Array) -> Factored:
        eps, diagonal = tree.eps(shift), self.diagonal + shift
        flattest = _FLATTEST if eps < 1e-10 else _FLATTEST_IN_FLOAT32
        weights = jnp.maximum(self.peaks + diagonal, flattest * self.curvature)
        compliance = entrywise(jnp.square, self.jacobian).mv(1 / weights)
        compliance = jnp.where(compliance > 0, compliance, 1 / self.curvature)
        factored = Factored(shift, shift, weights, compliance)
        diagonal = jnp.where(self.is_free, diagonal + 10 * eps * weights, 1)
        values = self.form.factor(self.hessian, diagonal, self.jacobian, self._weights(factored))
        return factored._replace(values=values)

    def solve_penalised(self, factored: Factored, a: Array, b: Array) -> tuple[Array, Array]:
        """dx and dy."""
        weights, split = self._weights(factored), self.form.split
        pull = jnp.where(self._is_split(), 0, weights.whole * b)
        rhs = jnp.where(self.is_free, a, 0) + self.jacobian.transposed().mv(pull)
        dx, forces = self.form.solve(factored.values, rhs, b[:split], weights)
        return dx, jnp.append(forces, (weights.whole * (b - self.jacobian.mv(dx)))[split:])

    def solve(
        self,
        factored: Factored,
        a: Array,
        b: Array,
        *,
        rtol: tree.Scalar,
        noise: tuple[Array, Array] | None,
        wanted: Array,
    ) -> Refined:
        """[dx, dy]. `noise` is the rounding error of each side, which isn't worth solving for."""
        n, jacobian = len(a), self.jacobian
        noise = None if self.form.split else noise  # Along a chain, errors of that size add up.
        kept = jnp.where(self._is_split(), tree.eps(a) ** _SPLIT_DIGITS, _KEPT * tree.eps(a))
        softness = self.softness + self.play + kept.astype(a.dtype) * factored.compliance
        units = jnp.sqrt(jnp.concatenate([factored.weights, self.softness + factored.compliance]))

        def product(v: Array) -> Array:
            dx, dy = v[:n], v[n:]
            top = self.hessian.mv(dx) + (self.diagonal + factored.shift) * dx
            top -= jacobian.transposed().mv(dy)
            return jnp.concatenate([top, jacobian.mv(dx) + softness * dy]) / units

        def inverse(v: Array) -> Array:
            v = v * units
            return jnp.concatenate(self.solve_penalised(factored, v[:n], v[n:]))

        refined = refine(
            product,
            inverse,
            jnp.concatenate([jnp.where(self.is_free, a, 0), b]) / units,
            rtol=rtol,
            atol=0.0 if noise is None else tree.max_abs(jnp.concatenate(noise) / units),
            max_steps=_REFINEMENTS,
            wanted=wanted,
        )
        return refined._replace(residual=refined.residual * units)

    def stiffness(self, factored: Factored) -> Array:
        eps = tree.eps(self.softness)
        penalty = jnp.where(self._is_split(), eps**_SPLIT_DIGITS, eps**_PENALTY_DIGITS)
        return 1 / (
            self.softness + self.play + penalty.astype(self.play.dtype) * factored.compliance
        )

    def _weights(self, factored: Factored) -> Weights:
        whole = self.stiffness(factored)
        direct = 1 / (2 / whole + tree.eps(whole) ** _DIRECT_DIGITS * factored.compliance)
        return Weights(whole, jnp.where(self._is_split(), direct, whole))

    def _is_split(self) -> Array:
        return jnp.arange(len(self.softness)) < self.form.split

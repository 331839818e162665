"""The Newton system of one model, through Cholesky's factor of a penalised matrix.

    [ W + Σ + λI   −Jᵀ ] [dx]   [a]
    [ J             D  ] [dy] = [b]

D is zero for an equality. With a small δ added to it, eliminating dy leaves Coleman and Hempel's
W + Σ + λI + Jᵀ(D + δ)⁻¹J, which is definite just where the system has a minimiser's inertia.
Refinement then removes δ. Each row's δ is a few eps^TIGHT times its compliance Σ Jᵢⱼ²/wⱼ, as a
smaller one would round W away.

A long chain of equalities has smooth modes, which such a δ would barely restrain in float32. The
form may then *split* those rows: part of their penalty is added to W, and the rest gets unknowns of
its own in the factor. That allows about the square of the usual δ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._linalg import tree
from ...._linalg.krylov.refinement import Refined, refine
from ...._linalg.precision import FINE, ROUGH, TIGHT
from ...._linalg.sparse.condensed import Weights
from .forms import Form, Matrix, entrywise

_KEPT = 4
"""The rounding units of δ that stay, so that dependent rows have a solution."""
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
    is_free: Array
    peaks: Array
    """Of W's rows."""
    curvature: Array
    """A typical one, which is positive."""

    def factor(self, shift: Array) -> Factored:
        eps, diagonal = tree.eps(shift), self.diagonal + shift
        # A flat variable, such as a state, would otherwise make δ too large.
        weights = jnp.maximum(self.peaks + diagonal, 10 * eps**ROUGH * self.curvature)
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
        rhs = jnp.where(self.is_free, a, 0) + self.jacobian.rmv(pull)
        dx, split_dy = self.form.solve(factored.values, rhs, b[:split], weights)
        return dx, jnp.append(split_dy, (weights.whole * (b - self.jacobian.mv(dx)))[split:])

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
        kept = jnp.where(self._is_split(), tree.eps(a) ** (2 * TIGHT), _KEPT * tree.eps(a))
        softness = self.softness + kept.astype(a.dtype) * factored.compliance
        units = jnp.sqrt(jnp.concatenate([factored.weights, self.softness + factored.compliance]))

        def product(v: Array) -> Array:
            dx, dy = v[:n], v[n:]
            top = self.hessian.mv(dx) + (self.diagonal + factored.shift) * dx
            top -= jacobian.rmv(dy)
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
        """1/(D + δ)."""
        eps = tree.eps(self.softness)
        penalty = jnp.where(self._is_split(), _KEPT * eps ** (2 * TIGHT), _KEPT * eps**TIGHT)
        return 1 / (self.softness + penalty.astype(self.softness.dtype) * factored.compliance)

    def _weights(self, factored: Factored) -> Weights:
        whole = self.stiffness(factored)
        # A softer part in W would leave the pivot of a dependent row to rounding.
        direct = 1 / (2 / whole + tree.eps(whole) ** FINE * factored.compliance)
        return Weights(whole, jnp.where(self._is_split(), direct, whole))

    def _is_split(self) -> Array:
        return jnp.arange(len(self.softness)) < self.form.split

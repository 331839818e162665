"""The Hessian of a quadratic penalty function with sparse parts, and its extended system.

[ B + λI   Jᵀ ] [x]   [a]
[ J        −μ ] [r] = [b]
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import loops, tree
from .._linalg.cholesky.analysis import Analysis, Factor, analyse
from .._linalg.control import count
from .._linalg.precision import ROUGH, ROUNDING
from .._linalg.sparse.condensed import Condensed, Weights
from .._linalg.sparse.indexing import add_in_order, take
from .._linalg.sparse.pattern import Entries
from .._linalg.sparse.rectangular import Rectangular
from .._linalg.tree import Vector
from .base import AbstractOperator

_DIRECT_DIGITS, _LEAST_DIGITS = ROUGH, ROUGH + ROUNDING
"""As powers of eps beside a row's ‖J‖²/‖B‖: the μ of the part that is added to B, and the least μ.

A wider gap would leave the pivot of a dependent row to rounding. Refinement restores the true μ.
"""
_ROUNDS = 3


@dataclasses.dataclass(frozen=True, eq=False)
class Extended:
    """All that is worked out once for the two patterns."""

    lower: Entries
    jacobian: Rectangular
    condensed: Condensed
    analysis: Analysis

    @staticmethod
    def of(lower: Entries, jacobian: Rectangular) -> "Extended | None":
        """None if the factor would be too large."""
        condensed = Condensed(lower, jacobian, len(jacobian.graph.indptr) - 1)
        analysis = analyse(condensed.pattern, negatives=condensed.negatives)
        return analysis and Extended(lower, jacobian, condensed, analysis)

    @functools.cached_property
    def is_below(self) -> np.ndarray:
        return self.lower.rows > self.lower.columns


class SparsePenalised(AbstractOperator):
    """B + JᵀJ/μ. The model's gradient has a further term Jᵀc/μ."""

    entries: Array
    """Of B's lower triangle."""
    slopes: Array
    """The entries of J."""
    mu: Array
    residual: Array
    structure: Extended = eqx.field(static=True)

    is_explicit: ClassVar[bool] = True
    is_split: ClassVar[bool] = True

    def bend(self, v: Array) -> Array:
        """Bv."""
        rows, columns = self.structure.lower.rows, self.structure.lower.columns
        image = add_in_order(jnp.zeros_like(v), rows, self.entries * take(v, columns))
        return add_in_order(image, columns, self.entries * self.structure.is_below * take(v, rows))

    def push(self, v: Array) -> Array:
        """Jv."""
        pattern = self.structure.jacobian
        terms = self.slopes * take(v, pattern.columns)
        return add_in_order(jnp.zeros_like(self.residual), pattern.rows, terms)

    def pull(self, r: Array) -> Array:
        """Jᵀr."""
        pattern, size = self.structure.jacobian, self.structure.lower.size
        return add_in_order(
            jnp.zeros(size, r.dtype), pattern.columns, self.slopes * take(r, pattern.rows)
        )

    def mv(self, v: Vector) -> Vector:
        flat = tree.flatten(v)
        return tree.unflatten(self.bend(flat) + self.pull(self.push(flat)) / self.mu, v)

    def whole_gradient(self, grad: Vector) -> Vector:
        return tree.add(grad, tree.unflatten(self.pull(self.residual) / self.mu, grad))

    def is_valid(self) -> Array:
        return self.mu > 0

    def scaled(self, factors: Vector) -> "SparsePenalised":
        flat, lower, pattern = tree.flatten(factors), self.structure.lower, self.structure.jacobian
        entries = take(flat, lower.rows) * self.entries * take(flat, lower.columns)
        slopes = self.slopes * take(flat, pattern.columns)
        return dataclasses.replace(self, entries=entries, slopes=slopes)

    def in_units(self, curvature: Array, length: Array) -> "SparsePenalised":
        entries, mu = self.entries / curvature, self.mu * curvature
        return dataclasses.replace(self, entries=entries, mu=mu, residual=self.residual / length)

    def soft_norm(self) -> Array:
        """‖B‖₁."""
        ones = jnp.ones(self.structure.lower.size, self.entries.dtype)
        return jnp.max(dataclasses.replace(self, entries=jnp.abs(self.entries)).bend(ones))

    def compliance(self, shift: Array) -> Array:
        """The μ at which each row is as stiff as B + λI."""
        ones = jnp.ones(self.structure.lower.size, shift.dtype)
        squares = dataclasses.replace(self, slopes=self.slopes**2).push(ones)
        return squares / tree.nonzero(self.soft_norm() + jnp.abs(shift))

    @property
    def diagonal(self) -> Array:
        """The size of the terms that are factored, which sets their rounding error."""
        size = self.soft_norm() * tree.eps(self.entries) ** -_DIRECT_DIGITS
        return jnp.full(self.structure.lower.size, size)

    def factor(self, shift: Array) -> "ExtendedFactor":
        eps, compliance, structure = tree.eps(shift), self.compliance(shift), self.structure
        softness = jnp.maximum(self.mu, eps**_LEAST_DIGITS * compliance)
        weights = Weights(1 / softness, 1 / (2 * softness + eps**_DIRECT_DIGITS * compliance))
        entries = structure.condensed.entries(self.entries, self.slopes, weights)
        # Rounding must not make a singular B look indefinite.
        own = shift + 2 * eps * self.diagonal
        factor = structure.analysis.factor(entries, structure.condensed.diagonal(own, weights))
        return ExtendedFactor(self, own, weights, factor)


class ExtendedFactor(NamedTuple):
    penalty: SparsePenalised
    shifts: Array
    weights: Weights
    factor: Factor

    def is_definite(self) -> Array:
        """Whether B + JᵀJ/μ + λI is."""
        return self.factor.is_definite()

    def solve_both(self, a: Array, b: Array) -> tuple[Array, Array]:
        """x and r. Refinement is given up near a pole, where it would diverge."""
        penalty, condensed = self.penalty, self.penalty.structure.condensed

        def refine(turn: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            x, r = found
            top = a - penalty.bend(x) - self.shifts * x - penalty.pull(r)
            bottom = b - penalty.push(x) + penalty.mu * r
            solution = self.factor.solve(condensed.right_side(top, bottom, self.weights))
            change, forces = solution[: len(x)], condensed.forces(solution, bottom, self.weights)
            helps = (turn == 0) | (tree.max_abs(change) <= 0.5 * tree.max_abs(x))
            return tree.where(helps, (x + change, r - forces), found)

        return loops.fori_loop(count(), count(_ROUNDS), refine, tree.zeros_like((a, b)))

    def solve(self, rhs: Array) -> Array:
        """(B + JᵀJ/μ + λI)⁻¹ times one or more columns."""
        if rhs.ndim > 1:
            return jax.vmap(self.solve, 1, 1)(rhs)
        return self.solve_both(rhs, jnp.zeros_like(self.penalty.residual))[0]

    def weakest(self, z: Array) -> Array:
        return tree.normalize(self.solve(z))[0]

    def correction(self, grad: Array, p: Array, multiplier: Array) -> tuple[Array, Array]:
        """A change to the step p, and r. At the solution they are 0 and (c + Jp)/μ, for any λ."""
        penalty = self.penalty
        force = grad + penalty.bend(p) + multiplier * p
        return self.solve_both(-force, -penalty.residual - penalty.push(p))

"""The decisions of Moré and Sorensen's iteration, for any way of solving with H + λI.

In units where the radius and the size of H are at most 1, the solution is p(λ) = −(H + λI)⁻¹g for
the least λ ≥ 0 that makes H + λI semidefinite and ‖p‖ ≤ 1, plus a leftmost eigenvector if λ > 0 and
‖p‖ < 1. Wherever H + λI is definite there are two ways from p onto the sphere:

- along the tangent v = (H + λI)⁻¹p of the path p(λ), which finishes the easy case;
- along an estimate z of the leftmost eigenvector, which finishes the hard case.

Both have a computable residual, and the iteration ends when either is small. The next λ is the
Newton iterate for 1/‖p(λ)‖ = 1, unless that may lie beyond the pole that z has located.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import tree
from ..precision import HALF
from ..tree import Vector
from .sphere import nearest_crossing


class Tolerances(NamedTuple):
    """Moré and Sorensen's two tests. At 0, the iteration goes on to working precision."""

    easy: tree.Scalar = 0.0
    """On the relative error in ‖p‖."""
    hard: tree.Scalar = 0.0
    """On the relative loss in value from the move along z."""
    max_steps: int = 100


class SecularSolution(NamedTuple):
    p: Vector
    multiplier: Array
    on_boundary: Array
    hard_case: Array
    converged: Array
    iterations: Array


class Bracket(NamedTuple):
    shift: Array
    lower: Array
    upper: Array


class Measures(NamedTuple):
    """What one shift has revealed. With A = H + λI, p̂ = p/‖p‖, and v̂ and z of unit length:"""

    definite: Array
    length: Array
    """‖p‖."""
    decrease: Array
    """pᵀAp + λ, twice the most that the model can fall."""
    tangent_norm: Array
    """‖A⁻¹p̂‖."""
    tangent_overlap: Array
    """p̂·v̂."""
    tangent_blur: Array
    """How far rounding in A blurs the curvature along v̂."""
    z_overlap: Array
    z_residual: Array
    """‖Az‖."""
    z_blur: Array
    rayleigh: Array
    """zᵀAz. Where A is not definite, give 0 unless z shows it."""

    @property
    def tangent_rayleigh(self) -> Array:
        return self.tangent_overlap / self.tangent_norm


class Move(NamedTuple):
    """The way from p to a candidate solution: `distance` along z, or else along v̂."""

    along_z: Array
    distance: Array
    multiplier: Array
    interior: Array
    hard_case: Array
    usable: Array
    converged: Array


def zero_shift(eps: float) -> float:
    """Stands for λ = 0, and lets an exactly singular matrix pass as definite."""
    return eps**2


def bisect(lower: Array, upper: Array) -> Array:
    lower = jnp.maximum(lower, zero_shift(tree.eps(lower)))
    return jnp.maximum(jnp.sqrt(lower * upper), lower + 0.01 * (upper - lower))


def assess(m: Measures, shift: Array, tolerances: Tolerances) -> Move:
    eps = tree.eps(shift)
    room = (1 - m.length) * (1 + m.length)
    by_tangent = nearest_crossing(room, m.length * m.tangent_overlap)
    by_z = nearest_crossing(room, m.length * m.z_overlap)
    correction = -by_tangent / (m.length * m.tangent_norm)
    # Lowering λ might cross a pole that g doesn't see, so there the whole correction counts.
    tangent_error = jnp.abs(correction) * jnp.where(correction > 0, jnp.abs(by_tangent), 1)
    z_error = jnp.abs(by_z) * m.z_residual
    along_z = (z_error < tangent_error) | jnp.isnan(tangent_error)
    error = jnp.where(along_z, z_error - m.z_blur, tangent_error - m.tangent_blur)
    distance = jnp.where(along_z, by_z, by_tangent)
    loss = distance**2 * jnp.where(along_z, m.rayleigh, m.tangent_rayleigh)
    nearly_exact = (loss < tolerances.hard * m.decrease) & (
        (jnp.abs(m.length - 1) < tolerances.easy) | (along_z & (m.length < 1))
    )
    interior = (shift <= zero_shift(eps)) & (m.length <= 1)
    at_pole = (m.z_residual <= 100 * m.z_blur) | (along_z & (jnp.abs(by_z) > eps**HALF))
    multiplier = jnp.where(along_z, shift, jnp.maximum(shift + correction, 0))
    return Move(
        along_z=along_z,
        distance=jnp.where(interior, 0, distance),
        multiplier=jnp.where(interior, 0, multiplier),
        interior=interior,
        hard_case=~interior & at_pole,
        # From far outside, the way back to the sphere is lost to cancellation.
        usable=m.definite & (interior | (jnp.isfinite(error) & (m.length < 2))),
        converged=interior | nearly_exact | (error <= 4 * eps * m.decrease),
    )


def next_bracket(bracket: Bracket, m: Measures) -> Bracket:
    shift, lower, upper = bracket
    too_long = m.length > 1
    too_short = m.definite & ~too_long
    # The pole lies above λ − zᵀAz, and within the eigenvector's residual if z has found it.
    pole = shift - m.rayleigh
    spread = jnp.sqrt(jnp.fmax((m.z_residual - m.rayleigh) * (m.z_residual + m.rayleigh), 0))
    margin = jnp.maximum(spread, 0.75 * m.z_blur)
    lower = jnp.fmax(jnp.where(too_short, lower, shift), pole)
    upper = jnp.where(too_short, shift, upper)
    near_pole = jnp.minimum(lower + margin, 0.5 * (lower + upper))
    # Newton's iterate never exceeds the root, since 1/‖p(λ)‖ is concave.
    newton = shift + (m.length - 1) / (m.tangent_overlap * m.tangent_norm)
    trusted = too_long | (newton > jnp.maximum(lower, pole + margin))
    proposal = jnp.where(trusted, newton, jnp.fmax(newton, near_pole))
    retreat = jnp.where(m.rayleigh < 0, near_pole, bisect(lower, upper))
    proposal = jnp.where(m.definite, proposal, retreat)
    return Bracket(jnp.maximum(proposal, zero_shift(tree.eps(shift))), lower, upper)

"""Evidence that a step is the global solution, at the scale of its own value.

Let A = H + λI and r = Ap + g. If A + σI is positive definite, no point of the region is better than
p by more than

    ½ rᵀ(A + σI)⁻¹r  +  ½ λ(Δ² − ‖p‖²)  +  2σΔ².

The terms weigh the residual, complementarity and the shortfall from semidefiniteness. Each must be
a small part of |q(p)|, and so must the rounding error in what was measured. ‖H‖ plays no part.

Where σΔ² has to be smaller than rounding, a singular H can't pass. Its flat directions are then
taken to be exactly flat, provided that g has no part in them and no other eigenvalue lies near.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import loops, tree
from ..._linalg.control import count
from ..._linalg.krylov.shifted import Shifted
from ..._linalg.krylov.spaces import Element
from ..._linalg.precision import COARSE, HALF
from ..._linalg.tree import Vector
from ..base import Candidate

_SAFETY = 3
"""The multiple of a typical rounding error that is taken for a bound on it."""
_FLAT = 3
"""Curvature within this multiple of its rounding error can't be told from none."""
_FLAT_SLOPE = 30
"""The same for a slope, in rounding units of the residual's terms."""
_LEAST_FALL = 100
"""Inverse iteration lowers the curvature at least this fast where the flat directions are apart."""
_MAX_TURNS = 12
_OVERLOOKED = 1e-4
"""The chance that the probe is so nearly orthogonal to an eigenvector as to miss it."""


class Verdict(NamedTuple):
    holds: Array
    indefinite: Array
    """Whether H + λI failed to be definite even with a shift well above rounding."""
    runs_off: Array
    """Whether the model falls along a flat direction."""
    exhausted: Array
    """Whether conjugate gradients ran into their limit."""
    unit: Array
    """The curvature at which the step's value lives."""
    products: Array


class _Softest(NamedTuple):
    """What inverse iteration has found of the low end of A's spectrum."""

    vector: Element
    curvature: Array
    shift: Array
    next_shift: Array
    is_nil: Array
    """Whether the curvature can't be told from none."""
    is_definite: Array
    is_flat: Array
    is_open: Array
    indefinite: Array
    exhausted: Array
    turns: Array
    products: Array


def value_tolerance(like: Vector, rtol: float | None) -> tree.Scalar:
    """The relative error in the value that a certificate allows, given the solver's own option."""
    default = tree.eps(like) ** COARSE
    return default if rtol is None else jnp.maximum(default, 2 * rtol)


def judge(
    step: Candidate,
    system: Shifted,
    grad: Vector,
    radius: Array,
    gain: Array,
    tolerance: tree.Scalar,
) -> Verdict:
    """`gain` is about ‖H‖. All is measured in units where ‖p‖ and |q(p)| are near 1."""
    space, eps = system.space, tree.eps(grad)
    p, length = space.normalize(step.p)
    length = jnp.where(length > 0, length, radius)
    unit = jnp.abs(tree.dot(grad, space.primal(p))) / length + step.multiplier
    unit = jnp.where(unit > 0, unit, tree.nonzero(gain))
    system, multiplier, gain = system._replace(unit=unit), step.multiplier / unit, gain / unit
    direction, slope = space.normalize(space.lift(grad))
    # The maximum also keeps XLA from merging quotients into ‖p‖²/Δ², whose parts may underflow.
    pull, reach = slope / unit / length, jnp.maximum(radius / length, 1)

    image, curvature, noise, _, products = system.bend(p)
    value = pull * system.dot(p, direction) + 0.5 * curvature
    allowed = -tolerance * value
    residual = tree.add_scaled(tree.add_scaled(image, pull, direction), multiplier, p)
    residual, residual_norm = space.normalize(residual)
    slack = jnp.where(multiplier > 0, multiplier * (reach**2 - system.dot(p, p)), 0)

    softest = _search(system, grad, multiplier, 0.5 * allowed / reach / reach, gain)
    flat_slope = residual_norm * jnp.abs(system.dot(residual, softest.vector))
    is_level = flat_slope <= jnp.maximum(_FLAT_SLOPE * eps * (pull + gain), allowed / reach)
    # A step that has itself run far along a flat direction would make any slope look small.
    is_level &= softest.shift < 1
    is_sloped = jnp.abs(system.dot(direction, softest.vector)) > eps**HALF
    is_semidefinite = softest.is_definite | (softest.is_flat & is_level)

    # What this leaves of the residual can't matter, even along the softest direction.
    lowest = jnp.maximum(softest.curvature, 0) + softest.shift
    rtol = 0.1 * jnp.sqrt(allowed * lowest / tree.size(grad)) / tree.nonzero(residual_norm)
    correction = system.solve(multiplier + softest.shift, residual, rtol, is_semidefinite)
    energy = residual_norm * (residual_norm * system.dot(residual, correction.x))
    gap = 0.5 * (energy + jnp.abs(slack) + _SAFETY * noise)
    # The gradient may vanish in these units and still matter, if p does too.
    is_idle = (slope > 0) & (value == 0)
    return Verdict(
        holds=is_semidefinite & correction.converged & (gap <= allowed) & ~is_idle,
        indefinite=softest.indefinite,
        runs_off=(softest.is_definite | softest.is_flat) & softest.is_nil & is_sloped,
        exhausted=softest.exhausted,
        unit=unit,
        products=products + softest.products + correction.products,
    )


def _search(
    system: Shifted, like: Vector, multiplier: Array, sigma: Array, gain: Array
) -> _Softest:
    """The first turn tries A + σI. If that fails, the others look for flat directions.

    While conjugate gradients meet positive curvature, their residual can't fall below the probe's
    part along an eigenvector of negative curvature. So convergence rules such vectors out.

    The later turns keep their shift far above rounding. Every eigenvalue below the shift then
    stays in the vector, whose curvature vanishes only if all of them do. Once, the vector is
    multiplied by A, so that the flat directions can't outweigh their neighbours by chance.
    """
    eps, size = tree.eps(like), tree.size(like)
    gain = tree.nonzero(gain)
    margin, least = eps**-COARSE, eps**3 * gain
    rtol = _OVERLOOKED / size**0.5

    def turn(last: _Softest) -> _Softest:
        is_first, shift = last.turns == 0, last.next_shift
        rhs = tree.where(last.turns <= 1, system.probe(like), last.vector)
        # The product with A leaves the flat directions only 1/margin of the vector.
        accuracy = jnp.where(is_first, rtol, rtol / margin).astype(shift.dtype)
        solved = system.solve(multiplier + shift, rhs, accuracy, last.is_open)
        vector, growth = system.space.normalize(solved.x)
        image, curvature, noise, blur, products = system.bend(vector)
        curvature += multiplier
        # The solve has rounding errors of its own, which show in the curvature that it implies.
        discrepancy = jnp.abs(system.dot(vector, rhs) / growth - shift - curvature)
        doubt = jnp.maximum(_SAFETY * noise, 2 * discrepancy)
        is_definite = is_first & solved.converged & (doubt <= curvature + 4 * sigma)
        # Rounding spreads the eigenvalues of many flat directions, and the product favours the top.
        below, above = _FLAT * blur + least, _FLAT * size**0.5 * blur + least
        is_nil = (multiplier == 0) & (-below <= curvature) & (curvature <= above)
        # In any one turn, what is left of the stiff directions may cancel a negative curvature.
        is_flat = (last.turns > 1) & solved.converged & is_nil & last.is_nil
        is_falling = (
            is_nil | (last.turns <= 2) | (_LEAST_FALL * jnp.abs(curvature) < last.curvature)
        )
        trace = jnp.maximum(above, shift / margin)
        stirred, _ = system.space.normalize(tree.add_scaled(image, trace, vector))
        exhausted = solved.definite & ~solved.converged
        goes_on = jnp.where(is_first, ~exhausted, solved.converged & is_falling & (multiplier == 0))
        return _Softest(
            vector=tree.where(last.turns == 1, stirred, vector),
            curvature=curvature,
            shift=shift,
            next_shift=margin * jnp.where(is_first, eps * gain, blur + least),
            is_nil=is_nil,
            is_definite=is_definite,
            is_flat=is_flat,
            is_open=goes_on & ~is_definite & ~is_flat & (last.turns < _MAX_TURNS),
            indefinite=~is_first & ~solved.definite,
            exhausted=exhausted,
            turns=last.turns + 1,
            products=last.products + solved.products + products,
        )

    nothing, no = tree.zeros_like(system.space.lift(like)), jnp.zeros((), bool)
    start = _Softest(nothing, gain, sigma, sigma, no, no, no, ~no, no, no, count(), count())
    return loops.while_loop(lambda last: last.is_open, turn, start)

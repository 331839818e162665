"""Moré and Sorensen's iteration on H itself, for a step that has failed its certificate.

The solvers work on a reduction of H, whose error is relative to ‖H‖. Cholesky's method and
conjugate gradients on the matrix as given keep the small eigenvalues of a graded one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import loops, tree
from ..._linalg.control import count
from ..._linalg.krylov.shifted import Shifted
from ..._linalg.krylov.spaces import Element
from ..._linalg.precision import FINE, TIGHT
from ..._linalg.secular.decisions import (
    Bracket,
    Measures,
    Tolerances,
    assess,
    next_bracket,
    zero_shift,
)
from ..._linalg.tree import Vector
from ..base import Candidate

_MAX_SHIFTS = 60


class _Search(NamedTuple):
    bracket: Bracket
    eigenvector: Element
    best: Candidate
    is_open: Array
    shifts: Array


def refined(
    step: Candidate, system: Shifted, grad: Vector, radius: Array, gain: Array
) -> Candidate:
    """A better step, whose value is left to the caller. `gain` is ‖Hb‖ for a random unit b."""
    space, unit, eps = system.space, system.unit, tree.eps(grad)
    descent, slope = space.normalize(space.lift(tree.scale(-1, grad)))
    pull = slope / unit / radius
    tolerances, rtol = Tolerances(eps**FINE, eps**FINE), eps**TIGHT / tree.size(grad) ** 0.5

    def iterate(search: _Search) -> _Search:
        bracket, z_old, best, is_open, shifts = search
        shift = bracket.shift
        inverted = system.solve(shift, z_old, rtol, is_open)
        z, z_growth = space.normalize(inverted.x)
        newton = system.solve(shift, descent, rtol, inverted.converged)
        along, u_norm = space.normalize(newton.x)
        bent = system.solve(shift, along, rtol, inverted.converged & newton.converged)
        tangent, tangent_norm = space.normalize(bent.x)
        definite = inverted.converged & newton.converged & bent.converged
        _, _, noise, _, products = system.bend(z)
        blur = 4 * eps * shift + jnp.where(definite, noise, 0)
        measures = Measures(
            definite=definite,
            length=pull * u_norm,
            decrease=shift + pull * (pull * u_norm) * system.dot(descent, along),
            tangent_norm=tangent_norm,
            tangent_overlap=system.dot(along, tangent),
            tangent_blur=blur,
            z_overlap=system.dot(along, z),
            z_residual=1 / z_growth,
            z_blur=blur,
            rayleigh=jnp.where(definite, system.dot(z_old, z) / z_growth, 0),
        )
        move = assess(measures, shift, tolerances)
        length = jnp.where(move.interior, slope / unit * u_norm, radius * measures.length)
        way = tree.where(move.along_z, z, tangent)
        found = best._replace(
            p=tree.add_scaled(tree.scale(length, along), radius * move.distance, way),
            multiplier=move.multiplier * unit,
            on_boundary=~move.interior,
            hard_case=move.hard_case,
        )
        products += inverted.products + newton.products + bent.products
        best = tree.where(move.usable, found, best)._replace(
            iterations=best.iterations + 1, products=best.products + products
        )
        bracket = next_bracket(bracket, measures)
        exhausted = ~definite & inverted.definite & newton.definite & bent.definite
        is_closed = bracket.upper - bracket.lower <= 4 * eps * bracket.upper
        is_done = (move.usable & move.converged) | exhausted | is_closed
        is_open = ~is_done & jnp.isfinite(bracket.shift) & (shifts < _MAX_SHIFTS)
        return _Search(bracket, tree.where(definite, z, z_old), best, is_open, shifts + 1)

    # A random vector sees about 1/√n of the largest eigenvalue.
    upper = 2 * pull + 100 * tree.size(grad) ** 0.5 * gain / unit
    shift = jnp.maximum(step.multiplier / unit, zero_shift(eps))
    bracket = Bracket(shift, -jnp.ones_like(shift), upper + shift)
    start = _Search(bracket, system.probe(grad), step, jnp.ones((), bool), count(1))
    return loops.while_loop(lambda search: search.is_open, iterate, start).best

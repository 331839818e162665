"""The subproblem for H = D + VᵀEV with any positive diagonal: Lu and Monteiro's section 3.

With D̂ = D + λI, H + λI = D̂^½ (I + K) D̂^½, where K has the eigenpairs that the k × k matrix
Ŵ = VD̂⁻¹Vᵀ reveals. They decide definiteness (Theorem 1), give the inverse, and give a vector u
whose curvature has the sign of the leftmost eigenvalue (section 3.3).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import dense, lapack, loops, rows, tree
from ..._linalg.control import count
from ..._linalg.precision import HALF, TIGHT
from ..._linalg.secular.decisions import (
    Bracket,
    Measures,
    SecularSolution,
    Tolerances,
    assess,
    next_bracket,
    zero_shift,
)
from ..._linalg.tree import Vector
from ..._operators.low_rank import Compact
from ..base import Candidate
from ..steps import from_secular


class _Search(NamedTuple):
    bracket: Bracket
    best: SecularSolution
    value: Array


def solve_general(
    hessian: Compact, grad: Vector, radius: Array, tolerances: Tolerances
) -> Candidate:
    eps = tree.eps(grad)
    direction, grad_norm = tree.normalize(grad)
    lengths = jnp.sqrt(jnp.diagonal(hessian.weighted_gram()))
    strengths = lapack.eigvalsh(dense.scale_both_sides(hessian.weights, lengths))
    # Section 3.4: with unit factors, ‖V‖² ≤ k bounds how negative H can be.
    depth = len(lengths) * jnp.maximum(-strengths[0], 0)
    unit = jnp.maximum(tree.max_abs(hessian.diagonal) + depth, grad_norm / radius)
    pull = grad_norm / radius / unit
    scaled = dataclasses.replace(
        hessian, diagonal=tree.divide(hessian.diagonal, unit), weights=hessian.weights / unit
    )

    def iterate(search: _Search) -> _Search:
        shift, best = search.bracket.shift, search.best
        measures, u, tangent, z = _measure(scaled, direction, pull, shift)
        move = assess(measures, shift, tolerances)
        way = tree.where(move.along_z, z, tangent)
        p = tree.add_scaled(tree.scale(jnp.where(move.interior, 1, pull), u), move.distance, way)
        found = SecularSolution(
            p, move.multiplier, ~move.interior, move.hard_case, move.converged, best.iterations
        )
        best = tree.where(move.usable, found, best)
        # On the sphere, q(p + d) = −½(pᵀ(H + λI)p + λ) + ½dᵀ(H + λI)d.
        curvature = jnp.where(move.along_z, measures.rayleigh, measures.tangent_rayleigh)
        value = 0.5 * jnp.where(
            move.interior, tree.dot(direction, u), move.distance**2 * curvature - measures.decrease
        )
        bracket = next_bracket(search.bracket, measures)
        # Nearly dependent factors blur the pole by more than rounding, and then the bracket closes.
        is_closed = bracket.upper - bracket.lower <= eps**TIGHT * bracket.upper
        converged = best.converged | (is_closed & best.on_boundary)
        return _Search(
            bracket,
            best._replace(converged=converged, iterations=best.iterations + 1),
            jnp.where(move.usable, value, search.value),
        )

    zero, no = jnp.zeros_like(unit), jnp.zeros((), bool)
    _, best, value = loops.while_loop(
        lambda s: (
            ~s.best.converged
            & (s.best.iterations < tolerances.max_steps)
            & jnp.isfinite(s.bracket.shift + s.bracket.upper)
        ),
        iterate,
        _Search(
            Bracket(zero + zero_shift(eps), zero - 1, 1.01 * (pull + depth / unit) + eps),
            SecularSolution(tree.zeros_like(grad), zero, no, no, no, count()),
            zero,
        ),
    )
    reach = jnp.where(best.on_boundary, radius, grad_norm / unit)
    p = tree.scale(reach, best.p)
    value = (unit * reach) * (reach * value)
    return from_secular(best._replace(multiplier=best.multiplier * unit), p, value, tree.norm(p))


def _measure(
    hessian: Compact, direction: Vector, pull: Array, shift: Array
) -> tuple[Measures, Vector, Vector, Vector]:
    """The measures at one shift, u = −(H + λI)⁻¹g/‖g‖, and the unit tangent and eigenvector."""
    diagonal = jax.tree.map(lambda d: d + shift, hessian.diagonal)
    inverse = jax.tree.map(jnp.reciprocal, diagonal)
    values, coefficients = rows.spectrum_from_gram(hessian.weighted_gram(inverse), hessian.weights)

    def woodbury(b: Vector) -> Vector:
        inside = dense.matvec(coefficients.T, hessian.project(tree.multiply(inverse, b)))
        c = dense.matvec(coefficients, values / (1 + values) * inside)
        return tree.multiply(inverse, tree.subtract(b, rows.combine(c, hessian.rows)))

    u = woodbury(tree.scale(-1, direction))
    # One refinement recovers what the formula loses when D is small beside the low-rank part.
    residual = tree.add_scaled(tree.add(direction, hessian.mv(u)), shift, u)
    u = tree.where(values[0] > tree.eps(u) ** HALF - 1, tree.subtract(u, woodbury(residual)), u)
    along, u_norm = tree.normalize(u)
    tangent, tangent_norm = tree.normalize(woodbury(along))
    # (H + λI)z = (1 + values[0]) D̂z for this z.
    z, z_norm = tree.normalize(
        tree.multiply(inverse, rows.combine(coefficients[:, 0], hessian.rows))
    )
    stretched = tree.multiply(diagonal, z)
    z_diagonal, has_z = tree.dot(z, stretched), (z_norm > 0) & (values[0] < 0)
    tangent_overlap = tree.dot(along, tangent)
    blur = 8 * len(values) ** 0.5 * tree.eps(u)
    measures = Measures(
        definite=(values[0] > -1) & jnp.isfinite(u_norm + tangent_norm),
        length=pull * u_norm,
        decrease=shift - pull * pull * tree.dot(direction, u),
        tangent_norm=tangent_norm,
        tangent_overlap=tangent_overlap,
        tangent_blur=blur * tree.dot(tangent, tree.multiply(diagonal, tangent)),
        z_overlap=tree.dot(along, z),
        z_residual=jnp.where(has_z, jnp.abs(1 + values[0]) * tree.norm(stretched), jnp.inf),
        z_blur=blur * z_diagonal * (1 + jnp.maximum(values[-1], 0)),
        rayleigh=jnp.where(has_z, (1 + values[0]) * z_diagonal, jnp.inf),
    )
    return measures, u, tangent, z

"""The trust-region subproblem for a tridiagonal matrix, at O(n) for each multiplier."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import tree
from .control import count, lanes_last
from .secular import (
    Bracket,
    Measures,
    SecularSolution,
    Tolerances,
    assess,
    bisect,
    next_bracket,
    zero_shift,
)
from .tridiagonal import Tridiagonal


class _Search(NamedTuple):
    bracket: Bracket
    eigenvector: Array
    """Improved by one step of inverse iteration at each definite shift."""
    best: SecularSolution


def solve_tridiagonal(
    matrix: Tridiagonal,
    grad: Array,
    radius: Array,
    *,
    rtol: tree.Scalar = 0.0,
    guess: tree.Scalar = 0.0,
    max_steps: int = 100,
) -> SecularSolution:
    """Minimise g·p + ½pᵀTp on a ball, to `rtol` in value or else to working precision."""
    rtol, guess = jnp.asarray(rtol, grad.dtype), jnp.asarray(guess, grad.dtype)
    solve = functools.partial(_solve, max_steps=max_steps)
    if matrix.size is None:
        solve = lanes_last(solve)
    return solve(matrix, grad, matrix.mask(tree.scrambled_like(grad)), radius, rtol, guess)


@jax.numpy_rank_promotion("allow")
def _solve(
    matrix: Tridiagonal,
    grad: Array,
    eigenvector: Array,
    radius: Array,
    rtol: Array,
    guess: Array,
    *,
    max_steps: int,
) -> SecularSolution:
    eps = tree.eps(grad)
    peak = tree.nonzero(jnp.max(jnp.abs(grad), axis=0))
    grad_norm = peak * _norm(grad / peak)
    direction = grad / tree.nonzero(grad_norm)
    discs = matrix.disc_radii()
    matrix_norm = jnp.max(jnp.abs(matrix.diagonal) + discs, axis=0)
    unit = tree.nonzero(jnp.maximum(matrix_norm, grad_norm / radius))
    pull = grad_norm / radius / unit
    scaled = Tridiagonal(matrix.diagonal / unit, matrix.coupling / unit, matrix.size)

    lower = -jnp.min(matrix.mask(scaled.diagonal, jnp.inf), axis=0)
    leftmost_bound = jnp.max(discs - matrix.diagonal, axis=0, initial=0) / unit
    upper = (pull + leftmost_bound) * 1.01 + eps
    shift = jnp.maximum(jnp.maximum(guess / unit, pull - matrix_norm / unit), zero_shift(eps))
    shift = jnp.where((lower < shift) & (shift < upper), shift, bisect(lower, upper))

    def is_open(search: _Search) -> Array:
        bracket, _, best = search
        return ~best.converged & (best.iterations < max_steps) & jnp.isfinite(bracket.shift)

    def advance(search: _Search) -> _Search:
        after = _iterate(search, scaled, direction, pull, Tolerances(rtol, rtol))
        return after._replace(best=tree.where(is_open(search), after.best, search.best))

    zero, no = jnp.zeros_like(unit), jnp.zeros(unit.shape, bool)
    nothing = SecularSolution(jnp.zeros_like(grad), zero, no, no, no, count(no))
    start = _Search(Bracket(shift, lower, upper), eigenvector, nothing)
    best = lax.while_loop(lambda search: jnp.any(is_open(search)), advance, start).best
    # An interior step is kept in units of its own, since it may be tiny beside the radius.
    p = best.p * jnp.where(best.on_boundary, radius / _norm(best.p), grad_norm / unit)
    return best._replace(p=p, multiplier=best.multiplier * unit)


def _iterate(
    search: _Search, matrix: Tridiagonal, direction: Array, pull: Array, tolerances: Tolerances
) -> _Search:
    bracket, z_old, best = search
    shift = bracket.shift
    factors = matrix.factor(shift)
    u = factors.solve(-direction)
    u_norm = _norm(u)
    along = u / tree.nonzero(u_norm)

    # Column 0 is the tangent of the path, and column 1 the eigenvector estimate.
    images = factors.solve(jnp.stack([along, z_old], axis=1))
    image_norms = _norm(images)
    ways = images / image_norms
    overlaps = _dot(along[:, None], ways)
    blur = 4 * tree.eps(u) * (shift + _dot(jnp.abs(matrix.diagonal)[:, None], ways**2))
    definite = factors.is_definite() & jnp.isfinite(u_norm + image_norms[1])
    measures = Measures(
        definite=definite,
        length=pull * u_norm,
        decrease=shift - pull * pull * _dot(direction, u),
        tangent_norm=image_norms[0],
        tangent_overlap=overlaps[0],
        tangent_blur=blur[0],
        z_overlap=overlaps[1],
        z_residual=_norm(z_old) / image_norms[1],
        z_blur=blur[1],
        rayleigh=jnp.where(definite, _dot(z_old, ways[:, 1]) / image_norms[1], 0),
    )
    move = assess(measures, shift, tolerances)
    on_sphere = pull * u + move.distance * jnp.where(move.along_z, ways[:, 1], ways[:, 0])
    p = jnp.where(move.interior, u, on_sphere)
    found = SecularSolution(
        p, move.multiplier, ~move.interior, move.hard_case, move.converged, best.iterations
    )
    best = tree.where(move.usable, found, best)
    return _Search(
        next_bracket(bracket, measures),
        jnp.where(definite, ways[:, 1], z_old),
        best._replace(iterations=best.iterations + 1),
    )


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=0)


def _norm(a: Array) -> Array:
    return jnp.sqrt(_dot(a, a))

"""The trust-region subproblem for a tridiagonal matrix, by Moré and Sorensen's iteration.

In units where the radius is 1, the solution is p(λ) = −(T + λI)⁻¹g for the least λ ≥ 0 that makes
T + λI semidefinite and ‖p‖ ≤ 1, plus a leftmost eigenvector if λ > 0 and ‖p‖ < 1. Each iteration
factors T + λI in O(n) and, if it is definite, forms two ways onto the sphere:

- along the tangent v = (T + λI)⁻¹p of the path p(λ), which finishes the easy case;
- along z, the current vector of an inverse iteration, which finishes the hard case.

Both have a computable residual, and the iteration ends when either is small. The next λ is the
Newton iterate for 1/‖p(λ)‖ = 1, unless that may lie beyond the pole that z has located.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import tree
from .control import count, lanes_last
from .sphere import nearest_crossing
from .tridiagonal import Tridiagonal


class SecularSolution(NamedTuple):
    p: Array
    multiplier: Array
    on_boundary: Array
    hard_case: Array
    converged: Array
    iterations: Array


class _Search(NamedTuple):
    shift: Array
    lower: Array
    upper: Array
    eigenvector: Array
    best: SecularSolution


def solve_secular(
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
    shift = jnp.maximum(jnp.maximum(guess / unit, pull - matrix_norm / unit), _zero_shift(eps))
    shift = jnp.where((lower < shift) & (shift < upper), shift, _bisect(lower, upper, eps))

    def is_open(search: _Search) -> Array:
        best = search.best
        return ~best.converged & (best.iterations < max_steps) & jnp.isfinite(search.shift)

    def advance(search: _Search) -> _Search:
        after = _iterate(search, scaled, direction, pull, rtol)
        return after._replace(best=tree.where(is_open(search), after.best, search.best))

    zero, no = jnp.zeros_like(unit), jnp.zeros(unit.shape, bool)
    nothing = SecularSolution(jnp.zeros_like(grad), zero, no, no, no, count(no))
    start = _Search(shift, lower, upper, eigenvector, nothing)
    best = lax.while_loop(lambda search: jnp.any(is_open(search)), advance, start).best
    # An interior step is kept in units of its own, since it may be tiny beside the radius.
    p = best.p * jnp.where(best.on_boundary, radius / _norm(best.p), grad_norm / unit)
    return best._replace(p=p, multiplier=best.multiplier * unit)


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=0)


def _norm(a: Array) -> Array:
    return jnp.sqrt(_dot(a, a))


def _zero_shift(eps: float) -> float:
    """Stands for λ = 0, and lets an exactly singular matrix pass as definite."""
    return eps**2


def _bisect(lower: Array, upper: Array, eps: float) -> Array:
    lower = jnp.maximum(lower, _zero_shift(eps))
    return jnp.maximum(jnp.sqrt(lower * upper), lower + 0.01 * (upper - lower))


def _iterate(
    search: _Search, matrix: Tridiagonal, direction: Array, pull: Array, rtol: tree.Scalar
) -> _Search:
    shift, lower, upper, z_old, best = search
    eps = tree.eps(direction)

    factors = matrix.factor(shift)
    u = factors.solve(-direction)
    u_norm = _norm(u)
    along = u / tree.nonzero(u_norm)
    length = pull * u_norm

    # Column 0 is the tangent of the path, and column 1 the eigenvector estimate.
    sources = jnp.stack([along, z_old], axis=1)
    images = factors.solve(sources)
    image_norms = _norm(images)
    ways = images / image_norms
    overlaps = _dot(along[:, None], ways)
    # How far rounding in T + λI blurs the eigenvalue that each direction sees.
    blur = 4 * eps * (shift + _dot(jnp.abs(matrix.diagonal)[:, None], ways**2))
    definite = factors.is_definite() & jnp.isfinite(u_norm + image_norms[1])

    moves = nearest_crossing((1 - length) * (1 + length), length * overlaps)
    correction = -moves[0] / (length * image_norms[0])
    # Lowering λ might cross a pole that g doesn't see, so there the whole correction counts.
    tangent_error = jnp.abs(correction) * jnp.where(correction > 0, jnp.abs(moves[0]), 1)
    z_norm = _norm(z_old)
    z_residual = z_norm / image_norms[1]
    z_error = jnp.abs(moves[1]) * z_residual
    use_z = (z_error < tangent_error) | jnp.isnan(tangent_error)
    error = jnp.where(use_z, z_error - blur[1], tangent_error - blur[0])
    decrease = shift - pull * pull * _dot(direction, u)

    interior = (shift <= _zero_shift(eps)) & (length <= 1)
    p = length * along + jnp.where(use_z, moves[1] * ways[:, 1], moves[0] * ways[:, 0])
    multiplier = jnp.where(use_z, shift, jnp.maximum(shift + correction, 0))
    at_pole = (z_residual <= 100 * blur[1]) | (use_z & (jnp.abs(moves[1]) > eps**0.5))
    found = SecularSolution(
        p=jnp.where(interior, u, p),
        multiplier=jnp.where(interior, 0, multiplier),
        on_boundary=~interior,
        hard_case=~interior & at_pole,
        converged=interior | (error <= (rtol + 4 * eps) * decrease),
        iterations=best.iterations,
    )
    # From far outside, the way back to the sphere is lost to cancellation.
    usable = interior | (jnp.isfinite(error) & (length < 2))
    best = tree.where(definite & usable, found, best)

    # Newton's iterate never exceeds the root, since 1/‖p(λ)‖ is concave.
    newton = shift + (length - 1) / (overlaps[0] * image_norms[0])
    rayleigh = _dot(z_old, ways[:, 1]) / image_norms[1]
    # The pole lies above λ − rayleigh, and within the eigenvector's residual if z has found it.
    margin = jnp.sqrt(jnp.maximum((z_residual - rayleigh) * (z_residual + rayleigh), 0))
    margin = jnp.maximum(margin, 0.75 * blur[1])
    too_long = length > 1
    lower = jnp.where(definite & ~too_long, jnp.maximum(lower, shift - rayleigh), shift)
    upper = jnp.where(definite & ~too_long, shift, upper)
    near_pole = jnp.minimum(lower + margin, 0.5 * (lower + upper))
    trusted = too_long | (newton > jnp.maximum(lower, shift - rayleigh + margin))
    proposal = jnp.where(trusted, newton, jnp.fmax(newton, near_pole))
    return _Search(
        shift=jnp.where(
            definite, jnp.maximum(proposal, _zero_shift(eps)), _bisect(lower, upper, eps)
        ),
        lower=lower,
        upper=upper,
        eigenvector=jnp.where(definite, ways[:, 1], z_old),
        best=best._replace(iterations=best.iterations + 1),
    )

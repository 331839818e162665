"""The trust-region subproblem for a tridiagonal matrix, at O(n) for each multiplier."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .. import tree
from ..control import by_platform, lanes_last
from ..sparse.tridiagonal import CyclicTridiagonal, Tridiagonal
from .decisions import Bracket, SecularSolution, Tolerances, bisect, zero_shift
from .factored import Search, column_norm, run_search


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
    grad_norm = peak * column_norm(grad / peak)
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

    start = Search.start(Bracket(shift, lower, upper), eigenvector)
    tolerances = Tolerances(rtol, rtol, max_steps)
    best = by_platform(
        cpu=lambda: run_search(start, scaled, direction, pull, tolerances),
        accelerator=lambda: run_search(
            start, CyclicTridiagonal(scaled), direction, pull, tolerances
        ),
    )
    # An interior step is kept in units of its own, since it may be tiny beside the radius.
    p = best.p * jnp.where(best.on_boundary, radius / column_norm(best.p), grad_norm / unit)
    return best._replace(p=p, multiplier=best.multiplier * unit)

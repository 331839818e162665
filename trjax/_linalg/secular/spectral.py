"""The trust-region subproblem in a basis of eigenvectors, where it is diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import loops, tree
from ..control import count
from .decisions import SecularSolution, Tolerances


class _Newton(NamedTuple):
    shift: Array
    next_shift: Array
    length: Array
    iterations: Array


def solve_diagonal(
    values: Array, grad: Array, radius: Array, tolerances: Tolerances
) -> SecularSolution:
    """Minimise g·p + ½ Σ values·p² on a ball.

    The unknown is the distance t of λ from the pole, so a nearly hard case loses no digits.
    Newton's method for 1/‖p‖ = 1/radius rises monotonically from a t at which no entry of p is too
    long.
    """
    floor = jnp.minimum(jnp.min(values), 0)
    gaps, pull = values - floor, grad / radius
    limit = 1 + tolerances.easy + 4 * tree.eps(grad)

    def denominators(shift: Array) -> Array:
        return jnp.where(pull == 0, tree.nonzero(gaps + shift), gaps + shift)

    def iterate(last: _Newton) -> _Newton:
        shift = last.next_shift
        squares = (pull / denominators(shift)) ** 2
        length = jnp.sqrt(jnp.sum(squares))
        correction = (length - 1) * length**2 / jnp.sum(squares / denominators(shift))
        return _Newton(shift, shift + correction, length, last.iterations + 1)

    start = jnp.max(jnp.abs(pull) - gaps, initial=0)
    shift, _, length, iterations = loops.while_loop(
        lambda last: (last.length > limit) & (last.iterations < tolerances.max_steps),
        iterate,
        _Newton(start, start, jnp.full_like(start, jnp.inf), count()),
    )
    p = -grad / denominators(shift)
    on_boundary = (shift > 0) | (floor < 0)
    # At the pole itself, the leftmost eigenvector makes up the length.
    missing = jnp.where((shift == 0) & (floor < 0), jnp.sqrt(jnp.maximum(1 - length**2, 0)), 0)
    leftmost = jnp.arange(len(values)) == jnp.argmin(values)
    return SecularSolution(
        p=p / jnp.maximum(length, 1) + jnp.where(leftmost, radius * missing, 0),
        multiplier=shift - floor,
        on_boundary=on_boundary,
        hard_case=(floor < 0) & (shift <= -400 * tree.eps(grad) * floor),
        converged=length <= limit,
        iterations=iterations,
    )

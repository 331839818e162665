"""Coleman and Hempel's iteration for the multiplier (their Algorithm 3.16), on the unit ball.

Newton's method on φ(λ) = 1 − 1/‖p(λ)‖ overshoots from the right, past the pole. So there the next λ
is the root of a quadratic that also passes through the pole's lower bound λₛ, where φ is 1.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .. import loops, tree
from .decisions import Bracket, Measures, SecularSolution, Tolerances, zero_shift
from .factored import Factorable, Search, probe


@jax.numpy_rank_promotion("allow")
def run_quadratics(
    start: Search,
    matrix: Factorable,
    grad: tuple[Array, Array],
    tolerances: Tolerances,
    step_of: Callable[[Any], Array],
) -> SecularSolution:
    """As `run_search`, from a bracket whose lower end is λₛ.

    The factors also have `weakest(z)`, an estimate of the leftmost eigenvector no worse than z.
    """

    def is_open(carry: tuple[Search, Array]) -> Array:
        bracket, _, best = carry[0]
        is_left = best.iterations < tolerances.max_steps
        return ~best.converged & is_left & jnp.isfinite(bracket.shift)

    def advance(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        search, pole = carry
        shift, lower, upper = search.bracket
        factors = matrix.factor(shift)
        z = jnp.where(
            factors.is_definite(), factors.weakest(search.eigenvector), search.eigenvector
        )
        search = search._replace(eigenvector=z)
        u = step_of(factors)
        # At a saddle g is rounding error, which must not draw the step away from z.
        is_noise = (grad[1] * tree.norm(u) < tolerances.easy**3) & (pole > 0)
        m, search = probe(search, matrix, factors, jnp.where(is_noise, 0, u), grad, tolerances)
        pole = jnp.maximum(pole, shift - m.rayleigh)
        is_short = m.definite & (m.length < 1)
        lower = jnp.maximum(jnp.where(is_short, lower, shift), pole)
        proposal = jnp.where(m.definite, _next_shift(m, shift, pole), pole)
        bracket = _safeguarded(Bracket(proposal, lower, jnp.where(is_short, shift, upper)), pole)
        return search._replace(bracket=bracket), pole

    pole = start.bracket.lower
    first = start._replace(bracket=_safeguarded(start.bracket, pole))
    return loops.while_loop(is_open, advance, (first, pole))[0].best


def _safeguarded(bracket: Bracket, pole: Array) -> Bracket:
    shift, lower, upper = bracket
    lower = jnp.maximum(lower, zero_shift(tree.eps(lower)))
    shift = jnp.minimum(jnp.fmax(shift, lower), upper)
    middle = jnp.maximum(0.001 * upper, jnp.sqrt(lower * upper))
    return Bracket(jnp.where(shift <= pole, middle, shift), lower, upper)


def _next_shift(m: Measures, shift: Array, pole: Array) -> Array:
    """Step 4 of Algorithm 3.6."""
    phi, span = 1 - 1 / m.length, shift - pole
    slope = -m.tangent_norm * m.tangent_overlap / m.length
    bend = 3 * m.tangent_norm**2 * (1 - m.tangent_overlap**2) / m.length

    def left_root(leading: Array) -> Array:
        return shift + 2 * phi / (jnp.sqrt(slope**2 - 4 * leading * phi) - slope)

    through_pole, taylor = left_root((1 - phi + slope * span) / span**2), left_root(bend / 2)
    near = jnp.where(taylor > pole, jnp.minimum(through_pole, taylor), through_pole)
    # The slope at the pole is −1/|zᵀg|, where g = −Ap.
    share = jnp.abs(m.rayleigh * m.z_overlap) * m.length
    leading = (phi - 1) * (share / span) ** 2 + share / span
    far = pole + 2 * share / (1 + jnp.sqrt(1 - 4 * leading))
    return jnp.where(m.length > 1, shift - phi / slope, jnp.where(phi > -1, near, far))

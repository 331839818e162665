"""The secant updates, and the tests of which pairs to learn from."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import dense, tree
from .base import Trial
from .history import History, Pair


def is_informative(trial: Trial, pair: Pair) -> Array:
    """Whether the pair is finite, and a rejected step stayed near enough to say something."""
    return jnp.isfinite(pair.ss + pair.yy) & (trial.accepted | (trial.ratio > REJECTED_RATIO))


REJECTED_RATIO = -100.0


def is_convex(pair: Pair) -> Array:
    return pair.sy > 10 * tree.eps(pair.s) * jnp.sqrt(pair.ss * pair.yy)


def next_softening(softening: Array, trial: Trial, learned: Array) -> Array:
    """BFGS can't learn that the objective is concave.

    Softening the whole model lengthens the steps until they leave that stretch, as a line search
    would.
    """
    softened = jnp.maximum(0.25 * softening, tree.eps(softening))
    return jnp.where(learned | ~trial.accepted, 1, softened)


def bfgs_change(s: Array, y: Array, image: Array, dot: Callable[[Array, Array], Array]) -> Array:
    """yyᵀ/sᵀy − BssᵀB/sᵀBs, where `image` is Bs. It is zero if rounding has spoilt a curvature."""
    new, old = dot(s, y), dot(s, image)
    added, removed = y * lax.rsqrt(new), image * lax.rsqrt(old)
    return jnp.where(
        (new > 0) & (old > 0), jnp.outer(added, added) - jnp.outer(removed, removed), 0
    )


def sr1_change(s: Array, y: Array, image: Array, dot: Callable[[Array, Array], Array]) -> Array:
    """rrᵀ/sᵀr for r = y − Bs. It is zero if r is rounding error or nearly orthogonal to s."""
    residual = y - image
    squared, denominator = dot(residual, residual), dot(residual, s)
    margin = tree.eps(s) ** 0.25
    is_safe = (denominator**2 > margin**2 * squared * dot(s, s)) & (squared > margin**3 * dot(y, y))
    return jnp.where(is_safe, jnp.outer(residual, residual) / denominator, 0)


def unrolled_weights(history: History, gamma: Array, change: Callable[..., Array]) -> Array:
    """E in B = γI + VᵀEV, from the updates applied oldest first to coefficients in V.

    Unlike the closed forms this inverts nothing, so dependent pairs do no harm.
    """
    size = len(history.gains)
    index = jnp.arange(2 * size)

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(a * dense.matvec(history.gram, b))

    def apply_pair(weights: Array, turn: Array) -> tuple[Array, None]:
        slot = (history.head + turn) % size
        s = (index == slot).astype(weights.dtype)
        y = jnp.where(index == size + slot, history.gains[slot] / gamma, 0)
        image = s + dense.matvec(weights, history.gram[slot])
        return weights + change(s, y, image, dot), None

    return gamma * lax.scan(apply_pair, jnp.zeros_like(history.gram), jnp.arange(size))[0]

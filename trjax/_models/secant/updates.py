"""The secant updates, and the tests of which pairs to learn from."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import tree
from ..._linalg.precision import ROUGH
from ..._linalg.tree import Vector
from ..base import Trial

_WILDLY_WRONG = -100.0
"""The reduction ratio below which a step says nothing about the curvature here."""


class Pair(NamedTuple):
    """The products of `secant_vectors`. The true pair is in proportion to (s, `gain`·y)."""

    gain: Array
    ss: Array
    sy: Array
    yy: Array

    def is_convex(self) -> Array:
        return self.sy > 10 * tree.eps(self.sy) * jnp.sqrt(self.ss * self.yy)

    def stiffness(self) -> Array:
        """yᵀy/sᵀy, which lies among the larger eigenvalues of the Hessian."""
        return self.gain * (self.yy / self.sy)


def secant_vectors(trial: Trial) -> tuple[Vector, Vector]:
    """s and y, in units near their own sizes, so that even float32 can hold their squares."""
    change = tree.subtract(trial.new_grad, trial.grad)
    return tree.divide(trial.step.p, trial.step.length), tree.divide(change, trial.grad_size)


def is_informative(trial: Trial) -> Array:
    """Whether the pair is finite, and a rejected step stayed near enough to say something."""
    moderate = trial.new_grad_size * tree.eps(trial.grad) ** 2 < trial.grad_size
    return moderate & (trial.ratio > _WILDLY_WRONG)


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
    margin = tree.eps(s) ** ROUGH
    is_safe = (denominator**2 > margin**2 * squared * dot(s, s)) & (squared > margin**3 * dot(y, y))
    return jnp.where(is_safe, jnp.outer(residual, residual) / denominator, 0)

"""When a solve for a root ends, and whether the residual has vanished.

An equation holds if a change in the last digits of x changes it by as much as is left of it, or if
no more is left than its own noise. Neither test depends on the units of an equation or a variable.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import tree
from ..._linalg.control import when
from ..._linalg.precision import HALF, ROUGH, TIGHT
from ..._linalg.tree import Vector
from ..._loop.parts.stopping import AbstractStopping
from ..._loop.records import StepVerdict, is_unfelt
from ..._loop.run import Run
from ..._subproblem.base import Candidate

UNFELT = 4
"""The rounding units of x within which a step, or the error that it leaves, ends the loop."""
_DIRECTIONS = 3
"""Along any one of them, the terms of some equation may cancel."""
_SIDE = 8
"""The points on each side of x from which noise is measured."""


@dataclasses.dataclass(frozen=True)
class Vanishing(AbstractStopping):
    """It ends the loop without the steps that would only confirm its end."""

    enough: Array | float
    """A value at which the user's tolerance is sure to hold."""

    def judge(self, before: Run, run: Run, step: Candidate, x: Vector, eps: float) -> StepVerdict:
        def is_lost(p: Vector) -> Array:
            return is_unfelt(run.records, p, x, eps**TIGHT, UNFELT * eps)

        value = run.point.value
        is_level = -step.value <= eps**TIGHT * value
        # The error that is left is to the step as the new residual is to the old.
        is_last = ~step.on_boundary & is_lost(
            tree.scale(jnp.sqrt(value / before.point.value), step.p)
        )
        return StepVerdict(is_level | is_lost(step.p), is_last | (value <= self.enough))


class Equations(NamedTuple):
    """The residual near a point, with all vectors flat."""

    function: Callable[[Array], Array]
    """It keeps to the bounds."""
    x: Array
    residual: Array
    extent: Array
    """The size of the largest iterate, in the units of each variable."""
    eps: float

    def sensitivity(self) -> Array:
        """How much each equation changes with the last digits of x."""
        digits, sizes = self.eps**TIGHT, jnp.abs(self.x)

        def change(turn: Array) -> Array:
            move = digits * sizes * tree.scrambled_like(self.x, turn)
            near, far = jax.vmap(self.function)(jnp.stack([self.x + move, self.x + 2 * move]))
            # A jump shows in only one of the two.
            least = jnp.minimum(jnp.abs(near - self.residual), jnp.abs(far - near))
            return jnp.nan_to_num(least, posinf=0)

        return jnp.max(lax.map(change, jnp.arange(_DIRECTIONS)), axis=0)

    def hold(self, sensitivity: Array, wanted: Array) -> tuple[Array, Array]:
        """Which of them do, and the evaluations that it took to say.

        A variable that tends to 0 keeps its digits, so its equations are tried with it there.
        """
        is_small = jnp.abs(self.residual) <= sensitivity
        is_doubtful = wanted & ~jnp.all(is_small)

        def look_closer(is_small: Array) -> Array:
            zeroed = jnp.where(jnp.abs(self.x) <= self.eps**TIGHT * self.extent, 0, self.x)
            return is_small | (jnp.abs(self.function(zeroed)) <= sensitivity) | self._is_noise()

        evaluations = 2 * _DIRECTIONS + (4 * _SIDE + 1) * is_doubtful
        return when(is_doubtful, look_closer, is_small), evaluations

    def _is_noise(self) -> Array:
        """Constants can hide x's last digits, as in log(1 + x). Third differences show that.

        The equation must change sign, and be rough on both sides, which a kink or a jump is not.
        """
        step = self.eps**HALF * jnp.maximum(jnp.abs(self.x), self.eps**ROUGH * self.extent)

        def probe(turn: Array) -> Array:
            line, place = jnp.divmod(turn, 2 * _SIDE)
            distance = (place - _SIDE + (place >= _SIDE)).astype(step.dtype)
            return self.function(self.x + distance * step * tree.scrambled_like(step, line))

        values = lax.map(probe, jnp.arange(4 * _SIDE)).reshape(2, 2, _SIDE, -1)
        roughness = jnp.max(jnp.abs(jnp.diff(values, 3, axis=2)), axis=(0, 2))
        crosses = jnp.any(jnp.sign(values) == -jnp.sign(self.residual)[None, None, None], (0, 1, 2))
        return crosses & (jnp.abs(self.residual) <= jnp.min(roughness, axis=0))

"""Steps from a gradient that is a mean over several batches, when only the last is at hand.

With f the last batch's loss and ḡ the mean gradient at x, the step minimises the tilted loss
f(y) + (ḡ − ∇f(x))·(y − x). That has the slope of the mean loss and the curvature of f, so the
iteration rests only where ḡ = 0.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.precision import HALF
from .._linalg.tree import Vector
from .._loop.run import Run
from .._loop.stored.state import State
from .._models.objective import AbstractWrapper, Point
from .._operators.base import AbstractOperator

_GROWTH = 2


class Tilted(AbstractWrapper):
    centre: Vector
    tilt: Vector

    def evaluate(self, x: Vector) -> Point:
        point = self.inner.evaluate(x)
        value = point.value + tree.dot(self.tilt, tree.subtract(x, self.centre))
        return Point(x, value, tree.add(point.grad, self.tilt))

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        return self.inner.second_derivative(x, as_matrix=as_matrix)


def guarded(
    step: Callable[[State, Array], Run],
    objective: Tilted,
    point: Point,
    state: State,
    last_grad: Vector,
    was_set: Array,
) -> Run:
    """A step whose radius also answers to the mean gradient.

    The last batch may be much flatter than the rest. Its ratio would then approve steps that
    overshoot the mean loss's minimum by more each time.
    """
    direction, size = tree.normalize(last_grad)
    # Where the batches are one and the same, the loop's own rule is sound, and faster. A tilt in
    # the last update shows in the value that it left.
    rounding = objective.eps**HALF
    batches_differ = tree.max_abs(objective.tilt) > rounding * tree.max_abs(point.grad)
    batches_differ |= (size > 0) & (abs(point.value - state.value) > rounding * abs(point.value))
    reversal = -tree.dot(point.grad, direction) / tree.nonzero(size)
    # On a parabola, this share of the last step leads back to the minimum.
    way_back = jnp.maximum(reversal / (1 + reversal), 0.25) * state.radius / _GROWTH
    has_overshot = batches_differ & ~was_set & (reversal > 0)
    radius = jnp.where(has_overshot, way_back, state.radius)
    run = step(dataclasses.replace(state, radius=radius), was_set | has_overshot)
    reach = _GROWTH * tree.norm(tree.subtract(run.point.x, point.x))
    is_limited = batches_differ & (reach > 0) & (reach < run.radius)
    return run._replace(radius=jnp.where(is_limited, reach, run.radius))

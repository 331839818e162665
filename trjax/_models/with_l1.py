"""An objective of u and v, plus Σ w(u + v). That is Σ w|x| for x = u − v."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._linalg import tree
from .._linalg.tree import Vector
from .._operators.base import AbstractOperator
from .objective import AbstractObjective, AbstractWrapper, Point


class WithL1(AbstractWrapper):
    weights: Vector

    def evaluate(self, x: Vector) -> Point:
        _, value, grad, _ = self.inner.first_order(x)
        # Only a variable whose weight is 0 can be negative. Its sign shows in a derivative.
        slopes = jax.tree.map(lambda w, x: jnp.where(x < 0, -w, w), self.from_user(self.weights), x)
        return Point(x, value + tree.dot(slopes, x), tree.add(grad, slopes))

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        return self.inner.second_derivative(x, as_matrix=as_matrix)


def without_l1(objective: AbstractObjective) -> AbstractObjective:
    return objective.inner if isinstance(objective, WithL1) else objective


def under_l1(
    change: Callable[[AbstractObjective], AbstractObjective], objective: AbstractObjective
) -> AbstractObjective:
    """The objective with its smooth part changed."""
    changed = change(without_l1(objective))
    return (
        dataclasses.replace(objective, inner=changed) if isinstance(objective, WithL1) else changed
    )

"""A problem on one flat vector, whose bounds and inequalities are one list of sides.

The list has the lower and then the upper bounds, if there is a box, and then the inequalities. An
infinite bound keeps its place, and `is_side` masks it out.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.tree import Vector
from ..._models.objective import AbstractObjective, Conventions, Point
from ..._operators.base import AbstractOperator, Product
from ..box import Box
from ..optimality import Units
from ..problem import Constraints, Problem


class _Flat(AbstractObjective):
    inner: AbstractObjective
    like: Vector

    def conventions(self) -> Conventions:
        scale = None if self.inner.scale is None else tree.flatten(self.inner.scale)
        return dataclasses.replace(self.inner.conventions(), scale=scale)

    def evaluate(self, x: Array) -> Point:
        _, value, grad, _ = self.inner.first_order(tree.unflatten(x, self.like))
        return Point(x, value, tree.flatten(grad))

    def second_derivative(self, x: Array, *, as_matrix: bool) -> AbstractOperator:
        hessian = self.inner.second_derivative(tree.unflatten(x, self.like), as_matrix=False)
        return Product(lambda v: tree.flatten(hessian.mv(tree.unflatten(v, self.like))))


class Program(NamedTuple):
    objective: AbstractObjective
    constraints: Constraints
    box: Array | None
    """The lower bounds, and then the upper ones."""
    size: int
    column_scale: Array | float = 1.0
    """A factor on each variable's unit of length."""

    @staticmethod
    def of(problem: Problem, like: Vector) -> "Program":
        given = problem.all_constraints()
        given = given or Constraints(lambda x: jnp.zeros(0, tree.dtype(x)), 0, 0, "mixed")
        flat = dataclasses.replace(
            given, function=lambda x: given.function(tree.unflatten(x, like))
        )
        box = problem.box and tree.flatten([problem.box.lower, problem.box.upper])
        return Program(_Flat(problem.objective, like), flat, box, tree.size(like))

    @property
    def eps(self) -> float:
        return self.objective.eps

    @property
    def has_sides(self) -> bool:
        return self.box is not None or self.constraints.inequalities > 0

    def extent(self, x: Array) -> Array:
        """The size of x, as the radius is measured."""
        return tree.max_abs(self.objective.in_model_units(x) / self.column_scale)

    def lengths(self, units: Units) -> Array:
        """Each variable's unit of length, in the user's units."""
        return self.objective.rescale(jnp.full(self.size, units.length) * self.column_scale)

    def lagrangian_hessian(self, x: Array, share: Array, y: Array) -> Callable[[Array], Array]:
        """The product with the Hessian of `share`·f − y·c."""
        own = self.objective.second_derivative(x, as_matrix=False)
        bending = self.constraints.weighted(y, self.objective).second_derivative(x, as_matrix=False)
        return lambda v: share * own.mv(v) - bending.mv(v)

    def as_box(self) -> Box | None:
        return None if self.box is None else Box(*self.on_variables(self.box))

    def is_fixed(self) -> Array:
        if self.box is None:
            return jnp.zeros(self.size, bool)
        return self.box[: self.size] == self.box[self.size :]

    def is_side(self) -> Array:
        """Whether each entry of the list is a side. The bounds of a fixed variable are not."""
        every = jnp.ones(self.constraints.size, bool)
        is_finite = self.box is not None and jnp.isfinite(self.box)
        return self.sides(is_finite & ~jnp.tile(self.is_fixed(), 2), every)

    def number_of_sides(self, like: Array) -> Array:
        """At least 1, so that it can divide."""
        return jnp.maximum(jnp.sum(self.is_side(), dtype=like.dtype), 1)

    def sides(self, bounds: Array | float, rows: Array | float) -> Array:
        """The list, from values for the bounds and for all constraints."""
        rows = jnp.broadcast_to(rows, self.constraints.size)[self.constraints.equalities :]
        if self.box is None:
            return rows
        return jnp.concatenate([jnp.broadcast_to(bounds, self.box.shape), rows])

    def split(self, sides: Array) -> tuple[Array, Array]:
        bounds = len(sides) - self.constraints.inequalities
        return sides[:bounds], sides[bounds:]

    def on_rows(self, sides: Array, otherwise: Array | float = 0) -> Array:
        """The inequalities' entries, among all constraints."""
        first = jnp.full(self.constraints.equalities, otherwise, sides.dtype)
        return jnp.concatenate([first, self.split(sides)[1]])

    def on_variables(self, sides: Array) -> tuple[Array, Array]:
        if self.box is None:
            none = jnp.zeros(self.size, sides.dtype)
            return none, none
        return sides[: self.size], sides[self.size : 2 * self.size]

    def inward(self, v: Array) -> Array:
        """How a move changes the distances from the bounds."""
        return jnp.concatenate([v, -v])

    def clip(self, x: Array) -> Array:
        return x if self.box is None else jnp.clip(x, self.box[: self.size], self.box[self.size :])

    def on_bounds(self, x: Array, is_active: Array) -> Array:
        if self.box is None:
            return x
        (lower, upper), (at_lower, at_upper) = map(self.on_variables, (self.box, is_active))
        at_lower &= ~at_upper | (x - lower <= upper - x)
        return jnp.where(at_lower, lower, jnp.where(at_upper, upper, x))

    def room(self, x: Array) -> Array:
        """The distance from the nearer bound."""
        if self.box is None:
            return jnp.full_like(x, jnp.inf)
        return jnp.minimum(*self.on_variables(self.distances(x)))

    def distances(self, x: Array) -> Array:
        """From each bound, in the user's units."""
        if self.box is None:
            return jnp.zeros(2 * self.size, x.dtype)
        return self.inward(x) - jnp.concatenate([self.box[: self.size], -self.box[self.size :]])

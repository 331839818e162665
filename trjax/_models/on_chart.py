"""An objective on manifolds, as a function of the coordinates in a chart."""

import dataclasses
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import tree, varying
from .._linalg.tree import Vector
from .._manifolds.chart import Chart, Charted
from .._operators.base import AbstractOperator, Product
from .fits.sum_of_squares import SumOfSquares
from .objective import AbstractObjective, AbstractWrapper, Point
from .symmetry import clean_slopes, firm_curvature

Kind = TypeVar("Kind", bound=AbstractObjective)


class OnChart(AbstractWrapper):
    """The chain rule is taken by hand, so that the user's own derivatives serve too."""

    chart: Chart

    def evaluate(self, x: Vector) -> Point:
        point, pull = jax.vjp(self.chart.point, x)
        _, value, grad, _ = self.inner.evaluate(point)
        return Point(
            x, value, clean_slopes(self.chart, varying.taking(point, pull), grad, self.eps)
        )

    def magnitude(self, point: Point) -> Array:
        """The gradient across a manifold stays large, so rounding the point shows in the value."""
        placed = self.chart.point(point.x)
        parts = zip(self.chart.patches, self.inner.gradient(placed), placed, strict=True)
        terms = [jnp.sum(jnp.abs(grad * part)) for patch, grad, part in parts if patch is not None]
        return jnp.fmax(jnp.abs(point.value), tree.total(terms))

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        point, push = jax.linearize(self.chart.point, x)
        hessian = self.inner.second_derivative(point, as_matrix=self.has_only_matrix())
        grad, pull = self.inner.gradient(point), jax.linear_transpose(push, x)
        _, bend = jax.linearize(jax.grad(lambda x: tree.dot(grad, self.chart.point(x))), x)
        product = varying.taking(x, lambda v: tree.add(pull(hessian.mv(push(v)))[0], bend(v)))
        return firm_curvature(self.chart, Product(product), x, self.eps, as_matrix=as_matrix)


def on_chart(objective: Kind, chart: Chart | None) -> Kind:
    """A sum of squares stays one."""
    if chart is None:
        return objective
    if isinstance(objective, SumOfSquares):
        return dataclasses.replace(objective, function=Charted(objective.function, chart))
    return cast(Kind, OnChart(objective, chart))


def off_chart(objective: AbstractObjective) -> AbstractObjective:
    if isinstance(objective, SumOfSquares) and isinstance(objective.function, Charted):
        return dataclasses.replace(objective, function=objective.function.function)
    return objective.inner if isinstance(objective, OnChart) else objective

"""An objective on manifolds, as a function of the coordinates in a chart."""

import dataclasses
from typing import TypeVar, cast

import jax

from .._linalg import tree, varying
from .._linalg.tree import Vector
from .._manifolds.chart import Chart, Charted
from .._operators.base import AbstractOperator, Dense, Product
from .fits.sum_of_squares import SumOfSquares
from .objective import AbstractObjective, AbstractWrapper, Point

Kind = TypeVar("Kind", bound=AbstractObjective)


class OnChart(AbstractWrapper):
    """The chain rule is taken by hand, so that the user's own derivatives serve too."""

    chart: Chart

    def evaluate(self, x: Vector) -> Point:
        point, pull = jax.vjp(self.chart.point, x)
        _, value, grad, _ = self.inner.evaluate(point)
        return Point(x, value, varying.taking(point, pull)(grad)[0])

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        point, push = jax.linearize(self.chart.point, x)
        hessian = self.inner.second_derivative(point, as_matrix=self.has_only_matrix())
        grad, pull = self.inner.gradient(point), jax.linear_transpose(push, x)
        _, bend = jax.linearize(jax.grad(lambda x: tree.dot(grad, self.chart.point(x))), x)
        product = Product(
            varying.taking(x, lambda v: tree.add(pull(hessian.mv(push(v)))[0], bend(v)))
        )
        return Dense(product.as_matrix(x)) if as_matrix else product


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

"""Whether to take a step: by its reduction, made safe from rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.precision import NOISE
from ..._linalg.tree import Vector
from ..._manifolds.chart import Centre, Chart, with_centre
from ..._models.objective import AbstractObjective, Point
from ..._subproblem.base import Candidate
from ..run import Run
from .domain import Domain

_ACCEPTABLE = 1e-4
"""The least ratio of the actual to the predicted reduction."""


class Change(NamedTuple):
    """What a trial step p did to the objective."""

    value: Array
    new_value: Array
    slope: Array
    """g·p at the start of the step."""
    new_slope: Array
    """g·p at its end."""
    predicted: Array
    """The reduction that the model promised."""
    relative_length: Array
    """‖p‖ beside the size of the iterates."""

    def integrated(self) -> Array:
        """The reduction by the trapezoid rule."""
        return -0.5 * (self.slope + self.new_slope)


class Outcome(NamedTuple):
    point: Point
    size: Array
    """The max norm of the point, in the model's units."""
    change: Change
    reduction: Array
    """NaN if the point's value or gradient isn't finite."""
    ratio: Array
    """What the radius follows. It is 1 for an exact model, and NaN or negative for no gain."""
    accepted: Array
    end: Vector
    """The point in the chart that the step was made in."""
    centre: Centre | None
    """Of the point's own chart."""


def ratio_test(
    objective: AbstractObjective, domain: Domain, chart: Chart | None, run: Run, step: Candidate
) -> Outcome:
    """Evaluate the objective at the end of the step, and judge it."""
    point, p = run.point, objective.rescale(step.p)
    end = domain.move(objective, point.x, step.p)
    chart, x = (None, end) if chart is None else chart.moved(end)
    centre = chart and chart.centre
    trial = with_centre(objective, centre, is_local=True).evaluate(x)
    size = tree.max_abs(objective.in_model_units(trial.x))
    change = Change(
        value=point.value,
        new_value=jnp.where(jnp.isfinite(size), trial.value, jnp.nan),
        slope=tree.dot(point.grad, p) if step.slope is None else step.slope,
        new_slope=tree.dot(trial.grad, p),
        predicted=-step.value,
        relative_length=step.length / (run.records.extent * tree.size(p) ** 0.5),
    )
    reduction = safe_reduction(change, objective.eps)
    ratio = jnp.where(change.predicted > 0, reduction / change.predicted, jnp.nan)
    return Outcome(trial, size, change, reduction, ratio, ratio > _ACCEPTABLE, end, centre)


def safe_reduction(change: Change, eps: float) -> Array:
    """The fall in the objective, or NaN if the trial point's value or gradient isn't finite.

    Near a minimiser the difference of two values is all rounding error, long before the gradient
    is. The trapezoid rule gives the same reduction from gradients alone, and it is used wherever
    rounding can explain the gap between the two.
    """
    measured, integrated = change.value - change.new_value, change.integrated()
    gap = jnp.abs(measured - integrated)
    within_rounding = gap <= NOISE * eps * jnp.abs(change.value)
    # A value near 0 may be a difference of terms as large as curvature × size². That is a guess,
    # so the model has to agree as well.
    within_cancellation = (
        gap * change.relative_length**2 <= NOISE * eps * jnp.abs(change.new_slope - change.slope)
    ) & (jnp.abs(integrated - change.predicted) <= 0.5 * change.predicted)
    reduction = jnp.where(within_rounding | within_cancellation, integrated, measured)
    return jnp.where(jnp.isfinite(gap), reduction, jnp.nan)

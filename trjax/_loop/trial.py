"""Evaluating the objective at the end of a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._models.objective import AbstractObjective, Point
from .._subproblem.base import Candidate
from .domain import Domain
from .progress import Progress, size_after
from .ratio import Change, safe_reduction


class Outcome(NamedTuple):
    point: Point
    size: Array
    """The max norm of the point, in the model's units."""
    change: Change
    reduction: Array

    @property
    def ratio(self) -> Array:
        """The reduction beside the model's. It is NaN or negative for a step to be rejected."""
        predicted = self.change.predicted
        return jnp.where(predicted > 0, self.reduction / predicted, jnp.nan)


class Attempt(NamedTuple):
    """A radius rule's verdict on a step, which the rule may have stretched or shortened."""

    step: Candidate
    outcome: Outcome
    accepted: Array
    radius: Array
    evaluations: Array | int


def test_step(
    objective: AbstractObjective, domain: Domain, point: Point, progress: Progress, step: Candidate
) -> Outcome:
    p = objective.rescale(step.p)
    trial = objective.evaluate(domain.move(objective, point.x, step.p))
    size = size_after(progress, objective.in_model_units(trial.x), step.length)
    change = Change(
        value=point.value,
        new_value=jnp.where(jnp.isfinite(size), trial.value, jnp.nan),
        slope=tree.dot(point.grad, p) if step.slope is None else step.slope,
        new_slope=tree.dot(trial.grad, p),
        predicted=-step.value,
        relative_length=step.length / (progress.extent * tree.size(p) ** 0.5),
    )
    return Outcome(trial, size, change, safe_reduction(change, objective.eps))

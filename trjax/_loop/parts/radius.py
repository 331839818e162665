"""The first radius, and how the radius follows the reduction ratio."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.control import when
from ..._linalg.tree import Vector
from ..._manifolds.chart import Chart
from ..._subproblem.base import Candidate
from ..run import Run
from .acceptance import Outcome
from .stepper import InUnits, Stepper

_TRUSTED_GROWTH = 8
"""A model that is right to a percent is good for a much longer step."""
_FADING = 0.25
"""Newton's step leaves ((d − 2)/(d − 1))ᵈ⁻¹ of the slope of |x|ᵈ, which is this for a cube."""
_LONGEST_STRETCH = 3
"""The factor that takes x⁴ to its minimiser."""

Test = Callable[[Candidate], Outcome]


class Attempt(NamedTuple):
    """A radius rule's verdict on a step, which the rule may have stretched or shortened."""

    step: Candidate
    outcome: Outcome
    radius: Array
    evaluations: Array | int = 1
    stretch: Array | None = None
    """The factor for the next step, if the rule keeps one."""


@dataclasses.dataclass(frozen=True)
class AbstractRadiusRule(abc.ABC):
    measures_first: bool
    """Whether the first model can say how long a step to start with."""

    @abc.abstractmethod
    def attempt(self, test: Test, step: Candidate, run: Run, grad: Vector) -> Attempt:
        """Try the step. `grad` is the gradient in the step's units."""

    def ensure(self, run: Run, stepper: Stepper, x: Vector, chart: Chart | None) -> Run:
        """The run with a radius, if it had none yet."""
        unset, records = run.radius == 0, run.records

        def choose(_: object) -> tuple[Array, Array]:
            measured = self.measures_first
            length = stepper.first_length(x) if measured else tree.nonzero(records.extent)
            if chart is not None and not isinstance(stepper, InUnits):
                # On a closed set the curvature changes sign, so it may be nil where a solve starts.
                length = jnp.fmin(
                    length, 1 / chart.largest_turn(tree.normalize(stepper.uphill())[0])
                )
            return length * stepper.region_unit(), length

        radius, length = when(unset, choose, (run.radius, run.radius))
        first_length = jnp.maximum(records.first_length, jnp.where(records.age == 0, length, 0))
        run = run._replace(radius=radius, records=records._replace(first_length=first_length))
        return run.spend(hvp_evals=unset & stepper.model.counts_products)


@dataclasses.dataclass(frozen=True)
class RatioRule(AbstractRadiusRule):
    """The classic rule: one evaluation a step, and a radius that follows the reduction ratio."""

    poor: float = 0.1
    good: float = 0.9
    growth: float = 2
    deepest_cut: float = 0.25

    def attempt(self, test: Test, step: Candidate, run: Run, grad: Vector) -> Attempt:
        outcome, radius = test(step), run.radius
        ratio, change = outcome.ratio, outcome.change
        # The minimiser of the parabola through both values and the first slope.
        fraction = 0.5 * change.slope / (change.slope + change.value - change.new_value)
        fraction = jnp.clip(jnp.where(fraction > 0, fraction, 0), self.deepest_cut, 0.5)
        shrunk = fraction * jnp.fmin(step.extent, radius)
        growth = jnp.where(abs(ratio - 1) < 0.01, _TRUSTED_GROWTH, self.growth)
        kept = jnp.where(ratio > self.good, jnp.maximum(radius, step.extent * growth), radius)
        shrinks = ~(outcome.accepted & (ratio >= self.poor))
        return Attempt(step, outcome, jnp.where(shrinks, shrunk, kept))


class StretchingRule(RatioRule):
    """It lengthens Newton's steps where they keep falling short.

    Where the curvature fades along the way, as on x⁴ or eˣ, each step leaves about a third of the
    slope and convergence is only linear. The slope that is left at the end of one step then says
    how much longer to make the next, which is still judged by what the model promised for its own
    minimiser. This costs no evaluation, and near a regular minimiser it never starts.
    """

    def attempt(self, test: Test, step: Candidate, run: Run, grad: Vector) -> Attempt:
        assert run.second_order is not None
        fitting = jnp.fmax(jnp.fmin(run.second_order.stretch, run.radius / step.extent), 1)
        factor = jnp.where(step.on_boundary, 1, fitting)
        tried = super().attempt(test, step.scaled(factor), run, grad)
        left = tried.outcome.change.new_slope / tried.outcome.change.slope
        goes_on = tried.outcome.accepted & ~step.on_boundary & ((factor > 1) | (left > _FADING))
        stretch = jnp.fmin(factor * (1 + 2 * jnp.minimum(left, 0.5)), _LONGEST_STRETCH)
        # If a stretched step fails, that is no fault of the model.
        radius = jnp.where(factor > 1.05, jnp.maximum(tried.radius, run.radius), tried.radius)
        return tried._replace(radius=radius, stretch=jnp.where(goes_on, stretch, 1))


def in_range(radius: Array) -> Array:
    info = jnp.finfo(radius.dtype)
    return jnp.clip(radius, info.tiny, 0.1 * info.max)

"""When the loop ends. Running out of progress is never a success in itself.

With `gtol`, success is the gradient test alone. Without it, a regular model whose Newton step is
negligible is the proof. Failing that, the loop runs until rounding ends its progress, and the
review then decides.
"""

import abc
import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.precision import HALF, NOISE, ROUGH, ROUNDING, TIGHT
from ..._linalg.tree import Vector
from ..._results.status import Status
from ..._subproblem.base import Candidate
from ..records import FLATTER, Records, StepVerdict, is_creeping, is_unfelt
from ..run import Run
from .stepper import Stepper

_LONG_STEP = 0.01
"""A step this long beside the iterates is no final correction."""
_SEASONED = 20
"""Until it has taken so many steps, a solve may still be finding its way."""


@dataclasses.dataclass(frozen=True)
class AbstractStopping(abc.ABC):
    patience: int
    """The accepted steps without a record that end the loop."""
    review_period: int | None = dataclasses.field(default=None, kw_only=True)
    """After every so many steps the loop pauses for a review, which may cut a crawl short."""

    follows_descents: ClassVar[bool] = True
    """Whether the loop goes on from every lower point that a review finds, or only the first."""

    sees_tails: ClassVar[bool] = False
    """Whether it has `runs_off`, whose word is then final."""

    @abc.abstractmethod
    def judge(self, before: Run, run: Run, step: Candidate, x: Vector, eps: float) -> StepVerdict:
        """`run` has just taken or refused the step. The step and x are in the model's units."""

    def is_proof(
        self, run: Run, stepper: Stepper, step: Candidate, x: Vector, eps: float
    ) -> Array | None:
        """Whether this step from the run's point shows that it is a minimiser. None if none can."""
        return None

    def runs_off(self, before: Run, run: Run, step: Candidate, eps: float) -> Array | None:
        """Whether the step shows that there is no minimiser to reach. None if none can."""
        return None

    def tolerance(self, run: Run, gtol: Array | None) -> tree.Scalar:
        """The gradient at which the loop ends."""
        return 0.0 if gtol is None else gtol


class GradientTolerance(AbstractStopping):
    """The gradient must meet `gtol`, so it goes on while any entry of x can feel the steps."""

    def judge(self, before: Run, run: Run, step: Candidate, x: Vector, eps: float) -> StepVerdict:
        return StepVerdict(is_unfelt(run.records, step.p, x, 0.0, eps))


@dataclasses.dataclass(frozen=True)
class GradientReduction(GradientTolerance):
    """For one round of a multiplier method, which need only cut its first gradient by a factor."""

    factor: tree.Scalar

    def tolerance(self, run: Run, gtol: Array | None) -> tree.Scalar:
        wanted = self.factor * (run.records.first_slope / tree.nonzero(run.slope)) * run.grad_norm
        return wanted if gtol is None else jnp.maximum(wanted, gtol)


@dataclasses.dataclass(frozen=True)
class WorkingPrecision(AbstractStopping):
    contraction: int
    """How many times longer a step is than the error that it leaves, at the least."""
    solves_exactly: bool
    """Whether one negligible step inside the region is proof that the next would be too."""

    def judge(self, before: Run, run: Run, step: Candidate, x: Vector, eps: float) -> StepVerdict:
        records, value = run.records, run.point.value
        # With no floor, entries that tend to 0 would be chased until they underflow.
        is_negligible = is_unfelt(records, step.p, x, eps**HALF, self.contraction * eps)
        is_negligible |= run.accepted & is_creeping(records, value, step.length, eps)
        # In a narrow valley even a step that x barely feels may lower the value.
        is_last = ~step.on_boundary & (-step.value <= eps * jnp.abs(value))
        return StepVerdict(is_negligible, self.solves_exactly and is_negligible & is_last)

    def is_proof(
        self, run: Run, stepper: Stepper, step: Candidate, x: Vector, eps: float
    ) -> Array | None:
        """Newton's step is negligible in each variable and in the value, and the model is regular.

        On a tail the curvature has faded with the slope, until neither shows in the value.
        """
        if not self.solves_exactly:
            return None
        size, first = jnp.abs(run.point.value), jnp.abs(run.records.first_value)
        is_short = tree.all_of(lambda p, x: jnp.abs(p) <= eps**TIGHT * jnp.abs(x), step.p, x)
        is_slight = -step.value <= eps * size + eps ** (2 * TIGHT) * first
        is_regular = stepper.least_energy(x) > eps**HALF * size + eps * first
        return is_short & is_slight & is_regular & ~step.on_boundary


class DirectSteps(WorkingPrecision):
    """For steps that each cost a large factorisation. It hands two more kinds of end to the review.

    An ill-conditioned system, such as a pose graph's, magnifies the gradient's rounding error into
    steps that x can feel. And a few of many variables may run off for ever, as the distant points
    of a photograph do. A review would only creep after them.
    """

    follows_descents: ClassVar[bool] = False

    def judge(self, before: Run, run: Run, step: Candidate, x: Vector, eps: float) -> StepVerdict:
        records, size = run.records, jnp.abs(run.point.value)
        is_noise = (-step.value <= eps ** (2 * TIGHT) * size) & (
            run.slope >= FLATTER * records.slope
        )
        is_adrift = _is_adrift(records, run, step, eps)
        verdict = super().judge(before, run, step, x, eps)
        return verdict._replace(is_negligible=verdict.is_negligible | is_noise | is_adrift)


class DirectFit(DirectSteps):
    """For a sparse fit, whose own steps can tell either end without a review."""

    sees_tails: ClassVar[bool] = True

    def is_proof(
        self, run: Run, stepper: Stepper, step: Candidate, x: Vector, eps: float
    ) -> Array | None:
        """The whole fall that the model has left is lost in rounding, and its step is short.

        On a tail the fall is lost too, but the step is as long as x, or a column has vanished.
        """
        if not self.solves_exactly:
            return None
        size, first = run.point.value, run.records.first_value
        diagonal, energies = stepper.diagonal_terms(x)
        # What rounding x does to the value. It must not excuse much just because x has grown.
        noise = jnp.minimum(eps**2 * tree.total(energies), eps**HALF * size + eps * first)
        is_undamped = step.multiplier <= eps**ROUNDING * tree.max_abs(diagonal)
        is_whole = is_undamped & ~step.on_boundary & (step.status == int(Status.CONVERGED))
        is_short = is_unfelt(run.records, step.p, x, eps**ROUGH, 0.5 * eps**ROUGH)
        has_effects = tree.all_of(lambda entry: entry > 0, diagonal)
        return (-step.value <= NOISE * eps * size + noise) & is_whole & is_short & has_effects

    def runs_off(self, before: Run, run: Run, step: Candidate, eps: float) -> Array:
        """Some variables are still growing fast, though that gains next to nothing."""
        has_grown = run.records.extent > (1 + _LONG_STEP) * before.records.extent
        return has_grown & _is_adrift(before.records, run, step, eps)


def _is_adrift(records: Records, run: Run, step: Candidate, eps: float) -> Array:
    is_long = (step.length >= _LONG_STEP * records.extent) & (records.age >= _SEASONED)
    gain = records.value - run.point.value
    return is_long & run.accepted & (gain <= eps**HALF * jnp.abs(run.point.value))


def gains_little(before: Run, run: Run, step: Candidate, ftol: Array) -> Array:
    """The test of `ftol`, on the step's gain and on its promise, as in MINPACK.

    A step says nothing if it did poorly, or if it was held back by a region that is still growing.
    """
    value = before.point.value
    is_small = jnp.maximum(value - run.point.value, -step.value) <= ftol * value
    is_free = (run.radius == before.radius) | (2 * step.extent < before.radius)
    return is_small & is_free & run.accepted

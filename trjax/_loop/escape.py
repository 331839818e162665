"""What a solve does once it has settled: end there, or first look for a way off a saddle."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.control import count
from .._linalg.krylov.curvature import Curvature
from .._models.base import AbstractMethod
from .._results.status import RUNNING, Status, first_status
from .._subproblem.base import Candidate
from .state import Run, SecondOrder
from .stepper import Stepper
from .stopping import AbstractStopping


class Exit(NamedTuple):
    """What the look at a model has found."""

    was_settled: Array
    way_out: Curvature | None


class NoEscape:
    """For a model that doesn't know the true curvature."""

    def init(self, like: Array) -> SecondOrder | None:
        return None

    def looks(self) -> bool:
        """Whether a settled run needs one more model."""
        return False

    def look(self, run: Run, stepper: Stepper, stopping: AbstractStopping) -> tuple[Run, Exit]:
        return run, Exit(jnp.zeros((), bool), None)

    def after_try(self, run: Run, step: Candidate, found: Exit, stopping: AbstractStopping) -> Run:
        return run

    def after_model(self, run: Run, found: Exit) -> Run:
        return run


@dataclasses.dataclass(frozen=True)
class SaddleEscape(NoEscape):
    """It follows negative curvature, and ends the run if there is none."""

    method: AbstractMethod

    def init(self, like: Array) -> SecondOrder:
        return SecondOrder(jnp.ones_like(like), count(), jnp.zeros((), bool))

    def looks(self) -> bool:
        return True

    def look(self, run: Run, stepper: Stepper, stopping: AbstractStopping) -> tuple[Run, Exit]:
        assert run.second_order is not None
        settled = stopping.is_settled(run) & (run.status == RUNNING)
        way_out = stepper.escape(self.method, settled, run.effort(), stopping.tolerated(run))
        leaving = settled & (way_out.value < 0)
        status = first_status(
            (settled & ~leaving, Status.STALLED),
            (~stopping.has_steps(run), Status.MAX_STEPS),
            otherwise=run.status,
        )
        # The radius may have collapsed on the way here, and too large a one costs little.
        roomy = jnp.maximum(jnp.maximum(run.radius, run.progress.extent), 1)
        radius = jnp.where(leaving & ~run.second_order.is_escaping, roomy, run.radius)
        run = run._replace(radius=radius, status=status, accepted=run.accepted & ~leaving)
        return run.spend(hvp_evals=way_out.products), Exit(settled, way_out)

    def after_try(self, run: Run, step: Candidate, found: Exit, stopping: AbstractStopping) -> Run:
        """An escape is given up once its slope is no more than the gradient already tolerated."""
        assert found.way_out is not None
        is_slight = -found.way_out.value * run.radius <= stopping.tolerated(run)
        is_futile = found.was_settled & ~run.accepted & (is_slight | ~(step.value < 0))
        return run._replace(status=first_status((is_futile, Status.STALLED), otherwise=run.status))

    def after_model(self, run: Run, found: Exit) -> Run:
        assert found.way_out is not None
        return run.noting(is_escaping=found.was_settled & (found.way_out.value < 0) & ~run.accepted)

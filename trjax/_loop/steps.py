"""Where the loop's steps come from."""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.krylov.curvature import Curvature
from .._models.base import AbstractMethod, Trial
from .._models.objective import AbstractObjective
from .._subproblem.base import AbstractSolver, Candidate
from .domain import Domain
from .radius import Attempt
from .state import Run
from .stepper import Stepper
from .stopping import AbstractStopping


class AbstractSteps(abc.ABC):
    @abc.abstractmethod
    def build(self, run: Run, stopping: AbstractStopping) -> tuple[Run, Any]:
        """Do the work for one model."""

    @abc.abstractmethod
    def propose(self, run: Run, stepper: Any, way_out: Curvature | None) -> tuple[Run, Candidate]:
        """A step for the run's radius, from what `build` has returned."""

    def learn(self, run: Run, tried: Attempt, new_slope: Array) -> Any:
        """The memory after this attempt."""
        return run.memory


@dataclasses.dataclass(frozen=True)
class SubproblemSteps(AbstractSteps):
    """A solver's steps on a method's model."""

    objective: AbstractObjective
    domain: Domain
    method: AbstractMethod
    solver: AbstractSolver

    def build(self, run: Run, stopping: AbstractStopping) -> tuple[Run, Stepper]:
        objective, x = self.objective, run.point.x
        model = self.method.model(objective, run.point, run.memory)
        run = run if model.memory is None else run._replace(memory=model.memory)
        domain = self.domain.near(objective, x, run.caution, run.progress.extent)
        stepper = domain.stepper(objective, x, self.solver, model, stopping.forcing(run))
        products = model.setup_products + model.counts_products * stepper.setup_products()
        return run.spend(hvp_evals=products), stepper

    def propose(
        self, run: Run, stepper: Stepper, way_out: Curvature | None
    ) -> tuple[Run, Candidate]:
        step, warm = stepper.stopping_short(run.caution).propose(run.radius, run.warm, way_out)
        products = step.products * stepper.model.counts_products
        run = run._replace(warm=warm).spend(subproblem_iters=step.iterations, hvp_evals=products)
        return run, step

    def learn(self, run: Run, tried: Attempt, new_slope: Array) -> Any:
        return self.method.learn(run.memory, self._lesson(run, tried, new_slope))

    def _lesson(self, run: Run, tried: Attempt, new_slope: Array) -> Trial:
        outcome, is_whole = tried.outcome, self.domain.is_whole
        grad, new_grad = map(self.objective.rescale, (run.point.grad, outcome.point.grad))
        return Trial(
            step=tried.step,
            x=run.point.x,
            new_x=outcome.point.x,
            grad=grad,
            new_grad=new_grad,
            grad_size=run.slope if is_whole else tree.nonzero(tree.max_abs(grad)),
            new_grad_size=new_slope if is_whole else tree.max_abs(new_grad),
            slope_change=outcome.change.new_slope - outcome.change.slope,
            cubic_term=outcome.reduction - outcome.change.integrated(),
            ratio=jnp.where(outcome.accepted, 1, outcome.ratio),
            accepted=outcome.accepted,
        )

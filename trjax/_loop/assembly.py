"""The parts of the loop that suit a method."""

from typing import NamedTuple

from jax import Array

from .._models.base import AbstractMethod
from .._models.objective import AbstractObjective
from .._subproblem.base import AbstractSolver
from .._subproblem.dense.spectral import Spectral
from .._subproblem.gram.solver import Gram
from .._subproblem.sparse.direct import SparseDirect
from .._subproblem.sparse.switching import Switching
from .acceptance import Acceptance
from .costly import CostlySteps, LargeSteps
from .domain import Domain
from .escape import NoEscape, SaddleEscape
from .line_search import LineSearchRule
from .loop import Loop
from .radius import AbstractRadiusRule, RatioRule, SettlingRule, StretchingRule
from .steps import SubproblemSteps
from .stopping import AbstractStopping, GradientTolerance, Limits, WorkingPrecision
from .watch import Watch

_CURVED_OVERSHOOT = 16
"""A model with true curvature leaves an error at least this far below its last step."""


class Plan(NamedTuple):
    """What to minimise, and how."""

    objective: AbstractObjective
    domain: Domain
    method: AbstractMethod
    solver: AbstractSolver
    limits: Limits
    line_search: bool = False
    watch: Watch = Watch()

    def loop(self) -> Loop[SubproblemSteps]:
        is_true_hessian = self.method.is_second_order
        return Loop(
            self.objective,
            self.domain,
            SubproblemSteps(*self[:4]),
            acceptance=Acceptance(),
            radius_rule=self._radius_rule(),
            stopping=self._stopping(),
            escape=SaddleEscape(self.method) if is_true_hessian else NoEscape(),
            keeps_model=is_true_hessian or isinstance(self.solver, Gram),
            watch=self.watch,
        )

    def in_unit(self, unit: Array | None) -> "Plan":
        """With a residual in another unit. The tolerance means what it did."""
        objective, (gtol, max_steps) = self.objective.in_unit(unit), self.limits
        gtol = None if gtol is None else objective.from_user(gtol)
        return self._replace(objective=objective, limits=Limits(gtol, max_steps))

    def _radius_rule(self) -> AbstractRadiusRule:
        is_curved = self.method.knows_curvature
        if self.line_search:
            return LineSearchRule(is_curved)
        if isinstance(self.solver, Gram):
            # A bent step keeps its promise up to some length, and then fails abruptly.
            return RatioRule(is_curved, growth=1.5, deepest_cut=0.5)
        if self.method.is_second_order and self.domain.is_whole:
            gtol = self.limits.gtol
            # Where steps are cheap, the lower value further along a valley is worth having.
            if gtol is None or not isinstance(self.solver, SparseDirect | Switching):
                return StretchingRule(is_curved)
            return SettlingRule(is_curved, gtol=gtol, objective=self.objective)
        # A secant model learns from every step, so a bolder radius costs it less.
        return RatioRule(True) if is_curved else RatioRule(False, poor=0.01, good=0.75, growth=4)

    def _stopping(self) -> AbstractStopping:
        gtol, max_steps = self.limits
        shared = (self.objective, max_steps, self.method.patience())
        if gtol is not None:
            return GradientTolerance(*shared, gtol)
        kinds = {SparseDirect: CostlySteps, Switching: LargeSteps}
        kind = kinds.get(type(self.solver), WorkingPrecision)
        if not self.method.knows_curvature:
            return kind(*shared, 1)
        is_exact = isinstance(self.solver, Spectral) and self.domain.is_whole
        return kind(*shared, _CURVED_OVERSHOOT, is_exact)

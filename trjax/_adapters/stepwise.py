"""One accepted step at a time, for the adapters whose caller owns the loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._defaults import solvers
from .._defaults.sizes import DENSE_NEWTON_SIZE
from .._inputs.mistakes.checks import as_scalar, require
from .._inputs.mistakes.idle_options import check_method
from .._inputs.tracing.indices import wants_detection
from .._inputs.variables.layout import Layout
from .._linalg import tree
from .._linalg.control import count
from .._linalg.lanes import CHUNK, in_chunks
from .._linalg.tree import Vector
from .._loop.parts.domain import Domain
from .._loop.review.records import MAX_DESCENTS
from .._loop.review.stage import Origin, needs_review, review_run
from .._loop.run import Run
from .._loop.stored.state import FORMAT_VERSION, State, resume, store
from .._loop.trust_region import Limits, TrustRegion
from .._models.base import AbstractMethod
from .._models.composite import Composite, Separable
from .._models.fits.rows import has_samples
from .._models.newton import Newton
from .._models.objective import AbstractObjective, Conventions, Objective, Point
from .._plan.choice import ready_solver
from .._plan.rules import plan_descent
from .._plan.sparsity import is_spread, with_sparsity
from .._results.status import RUNNING, Status, first_status
from .._subproblem.krylov.base import AbstractKrylovSolver


class Stepwise(NamedTuple):
    method: AbstractMethod
    gtol: Any
    max_tries: int

    def check(self) -> None:
        require(self.gtol, lambda v: v >= 0, "gtol", "at least 0")
        if not isinstance(self.method, AbstractMethod):
            raise TypeError(
                "`method` must be an unconstrained method, such as `trjax.LBFGS()`, not "
                f"{self.method!r}."
            )
        if not isinstance(self.max_tries, int) or self.max_tries < 1:
            raise ValueError(
                f"`max_tries` must be a Python int of at least 1, not {self.max_tries!r}."
            )
        check_method(self.method)

    def first_state(self, layout: Layout, x: Vector) -> State:
        """A state that knows no objective yet, and so matches none."""
        flat = _placeholder(layout)
        unknown = Point(x, jnp.full((), jnp.inf, layout.dtype), tree.zeros_like(x))
        loop = self._loop(flat, layout, x)
        return store(loop.start(unknown, None, jnp.ones((), bool), loop.watch.empty_log(x)))

    def has_round_region(self, layout: Layout, x: Vector) -> bool:
        solver = self.method.choose_solver(_placeholder(layout), x)
        return not isinstance(solver, AbstractKrylovSolver) or solver.preconditioner is None

    def for_outputs(self, objective: Composite, x: Vector) -> tuple["Stepwise", Composite]:
        """With exact Gauss-Newton steps, where the default would be matrix-free and they pay."""
        method, size = self.method, tree.size(x)
        assert isinstance(method, Newton)
        is_default = method.solver is None and method.pattern is None
        if not is_default or size <= DENSE_NEWTON_SIZE:
            return self, objective
        outputs = objective.outputs(x)
        is_plain = all(leaf.dtype == tree.dtype(x) for leaf in jax.tree.leaves(outputs))
        if not is_plain or objective.autodiff == "forward" or is_spread([x, outputs]):
            return self, objective
        solver = solvers.for_dense_jacobian(
            size, tree.size(outputs), lambda: has_samples(lambda: objective.pullback(x))
        )
        if solver is None or not objective.is_separable(outputs):
            return self, objective
        separable = Separable(objective.inner, objective.outputs, objective.loss)
        return self._replace(method=Newton(solver)), separable

    def step(
        self,
        objective: AbstractObjective,
        layout: Layout,
        point: Point,
        state: State,
        keeps_radius: Array | bool = False,
        valid: Array | bool = True,
        is_one_batch: bool = False,
    ) -> Run:
        """Unless `keeps_radius`, a finished solve picks a new radius for a changed objective.

        The valleys of one batch may be no valleys of the rest, so the solve doesn't follow them.
        """
        if wants_detection(self.method):
            method, _ = with_sparsity(self.method, objective, point.x, has_gtol=False)
            self = self._replace(method=method)
        loop = self._loop(objective, layout, point.x)
        is_valid = (state.version == FORMAT_VERSION) & valid & (self.gtol is None or self.gtol >= 0)
        run, _ = resume(
            loop, loop.start(point, None, is_valid, loop.watch.empty_log(point.x)), state
        )
        origin = Origin(point.x, run.records.extent, count(is_one_batch * MAX_DESCENTS))
        run = loop.finish(run._replace(radius=jnp.where(keeps_radius, state.radius, run.radius)))
        if self.gtol is None:
            run = in_chunks(needs_review(run), lambda r: review_run(loop, r, origin)[0], run, CHUNK)
        goes_on = run.status == RUNNING
        return run._replace(status=first_status((goes_on, Status.MAX_STEPS), otherwise=run.status))

    def _loop(self, objective: AbstractObjective, layout: Layout, x: Vector) -> TrustRegion:
        solver = ready_solver(self.method, objective, layout, x, self.gtol)
        gtol = None if self.gtol is None else as_scalar(self.gtol, layout.dtype, "gtol")
        limits = Limits(gtol, count(self.max_tries))
        plan = plan_descent(self.method, solver, tree.size(x), has_gtol=gtol is not None)
        return TrustRegion(objective, Domain(), plan, limits, takes_one_step=True)


def _placeholder(layout: Layout) -> Objective:
    return Objective(lambda x: (tree.dot(x, x), None), Conventions(None, "mixed", layout.eps))

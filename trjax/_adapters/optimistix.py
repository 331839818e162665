"""`TrustRegion`, for `optimistix.minimise`."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optimistix as optx
from jax import Array

from .._api.layout import Layout
from .._api.stepwise import Stepwise
from .._api.user_functions import UserFunctions, build_objective
from .._linalg.control import count
from .._loop.state import State
from .._models.base import AbstractMethod
from .._models.newton import Newton
from .._models.objective import Objective, Point
from .._status import Status


class _State(NamedTuple):
    point: Point
    inner: State
    status: Array


class TrustRegion(optx.AbstractMinimiser):
    """An unconstrained trjax method as an Optimistix solver. Each of its steps is an accepted one.

    It ends by trjax's optimality test, not by comparing iterates, so it succeeds only where
    `minimize` would.

    Attributes:
        method: The default is `Newton()`.
        gtol: As in `minimize`.
    """

    method: AbstractMethod = eqx.field(default_factory=Newton)
    gtol: float | None = None

    # Optimistix requires these three of every solver.
    rtol: ClassVar[float] = 0.0  # pyright: ignore[reportIncompatibleVariableOverride]
    atol: ClassVar[float] = 0.0  # pyright: ignore[reportIncompatibleVariableOverride]

    def norm(self, x: Any) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return optx.max_norm(x)

    def __check_init__(self) -> None:
        self._stepwise().check()

    def init(
        self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        layout = Layout(y, "y0")
        x = layout.pack(y)
        point = _objective(fn, args, layout, y).evaluate(x)
        return _State(point, self._stepwise().first_state(layout, x), count(int(Status.MAX_STEPS)))

    def step(
        self, fn: Any, y: Any, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Any, _State, Any]:
        layout = Layout(y, "y0")
        objective = _objective(fn, args, layout, y)
        run = self._stepwise().step(objective, layout, state.point, state.inner)
        aux = objective.fun(run.point.x)[1]
        return layout.unpack(run.point.x), _State(run.point, run.state(), run.status), aux

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Array, optx.RESULTS]:
        results: Any = optx.RESULTS
        is_running = state.status == int(Status.MAX_STEPS)
        is_nonfinite = state.status == int(Status.NONFINITE)
        failure = results.where(is_nonfinite, results.nonfinite, results.nonlinear_divergence)
        is_fine = jnp.logical_or(is_running, state.status == int(Status.CONVERGED))
        return ~is_running, results.where(is_fine, results.successful, failure)

    def postprocess(
        self,
        fn: Any,
        y: Any,
        aux: Any,
        args: Any,
        options: Any,
        state: _State,
        tags: Any,
        result: Any,
    ) -> tuple[Any, Any, dict[str, Any]]:
        return y, aux, {"trjax_status": state.status}

    def _stepwise(self) -> Stepwise:
        return Stepwise(self.method, self.gtol, max_tries=30)


def _objective(fn: Any, args: Any, layout: Layout, y: Any) -> Objective:
    user = UserFunctions(fn, None, None, None, has_aux=True, autodiff="mixed")
    return build_objective(user, (args,), layout, layout.pack(y), None)

"""`TrustRegion`, for `optimistix.minimise`."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optimistix as optx
from jax import Array

from .._inputs.functions.objective import UserFunctions, build_objective
from .._inputs.mistakes.caller import warn
from .._inputs.tracing.compiled import compiled
from .._inputs.variables.layout import Layout
from .._linalg.control import count
from .._loop.stored.state import State, store
from .._models.base import AbstractMethod
from .._models.fits.gauss_newton import GaussNewton
from .._models.newton import Newton
from .._models.objective import Autodiff, Point
from .._results.status import Status
from .stepwise import Stepwise

_MODES: dict[str | None, Autodiff] = {None: "mixed", "fwd": "forward", "bwd": "reverse"}


class _State(NamedTuple):
    point: Point
    inner: State
    status: Array


class TrustRegion(optx.AbstractMinimiser):
    """An unconstrained trjax method as an Optimistix solver. Each of its steps is an accepted one.

    It ends by trjax's optimality test, not by comparing iterates, so it succeeds only where
    `minimize` would. It serves `optimistix.minimise` and `optimistix.least_squares`, and of their
    `options` it takes `autodiff_mode`. `root_find` and `fixed_point` refuse it.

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
        # Only the root finders call it. They would minimise it, and wait for it to pass `atol`.
        raise TypeError(
            "`TrustRegion` is a minimiser, and has no tolerance by which `root_find` or "
            "`fixed_point` could tell a root. Use `optimistix.least_squares` or "
            "`trjax.least_squares`, and check that the residual is small."
        )

    def __check_init__(self) -> None:
        if isinstance(self.method, GaussNewton):
            raise TypeError(
                "Optimistix gives a minimiser no residual, so `method` can't be `GaussNewton()`. "
                "Use `trjax.Newton()`, or call `trjax.least_squares`."
            )
        self._stepwise().check()

    def init(
        self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        if unknown := sorted(options.keys() - {"autodiff_mode"}):
            warn(
                f"`TrustRegion` ignores the `options` {unknown}, and takes only `autodiff_mode`. "
                "For bounds, call `trjax.minimize(..., bounds=(lower, upper))`."
            )
        return _start(self._stepwise(), _as_user_functions(fn, options), y, args)

    def step(
        self, fn: Any, y: Any, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Any, _State, Any]:
        return _step(self._stepwise(), _as_user_functions(fn, options), y, args, state)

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


def _as_user_functions(fn: Any, options: dict[str, Any]) -> UserFunctions:
    mode = options.get("autodiff_mode")
    if mode not in _MODES:
        raise ValueError(f'`autodiff_mode` must be "fwd" or "bwd", not {mode!r}.')
    return UserFunctions(fn, None, None, None, has_aux=True, autodiff=_MODES[mode])


@compiled
def _start(stepwise: Stepwise, user: UserFunctions, y: Any, args: Any) -> _State:
    layout = Layout(y, "y0")
    x = layout.pack(y)
    point = build_objective(user, (args,), layout, x, None).evaluate(x)
    return _State(point, stepwise.first_state(layout, x), count(int(Status.MAX_STEPS)))


@compiled
def _step(
    stepwise: Stepwise, user: UserFunctions, y: Any, args: Any, state: _State
) -> tuple[Any, _State, Any]:
    layout = Layout(y, "y0")
    objective = build_objective(user, (args,), layout, state.point.x, None)
    run = stepwise.step(objective, layout, state.point, state.inner)
    aux = objective.fun(run.point.x)[1]
    return layout.unpack(run.point.x), _State(run.point, store(run), run.status), aux

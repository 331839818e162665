"""`trust_region`, which is called like `optax.lbfgs`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._api.checks import require
from .._api.closures import convert_closure
from .._api.compiled import as_data, compiled
from .._api.layout import Layout
from .._api.stepwise import Stepwise
from .._api.user_functions import UserFunctions, build_objective
from .._linalg import tree
from .._linalg.control import count
from .._linalg.tree import Vector
from .._loop import stochastic as noise
from .._loop.state import FORMAT_VERSION, State
from .._models.base import AbstractMethod
from .._models.composite import Composite
from .._models.gauss_newton import GaussNewton
from .._models.limited_memory import LBFGS
from .._models.newton import Newton
from .._models.objective import AbstractObjective, Autodiff, Point
from .._status import Status


class TrustRegionState(NamedTuple):
    """The optimiser's state: a pytree of arrays whose types never change.

    Attributes:
        version: The format of this state.
        count: The updates so far.
        radius: The radius for the next step.
        ratio: The actual reduction over the predicted one, for the last step tried.
        status: `MAX_STEPS` while there is more to do, `NONFINITE` after a batch that gave NaN, and
            otherwise as in `minimize`.
        value: The objective at the new parameters, for `optax.value_and_grad_from_state`. It is
            infinite where it can't be reused.
        grad: Its gradient.
        memory: The method's memory.
    """

    version: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    radius: Array
    ratio: Array
    status: Array
    value: Array
    grad: Any
    # A flat list, since Optax finds `value` and `grad` by name and they must be unique.
    memory: list[Array]


class _Settings(NamedTuple):
    stepwise: Stepwise
    stochastic: bool
    radius: Any
    is_gauss_newton: bool
    autodiff: Autodiff


def trust_region(
    method: AbstractMethod | None = None,
    *,
    stochastic: bool = False,
    radius: float | None = None,
    gtol: float | None = None,
    max_tries: int = 10,
    autodiff: Autodiff = "mixed",
) -> optax.GradientTransformationExtraArgs:
    """Each update takes one accepted step of `minimize`'s loop, or none.

    Call `update(grad, state, params, value=value, grad=grad, value_fn=value_fn, **data)`. The
    functions get those items of `data` that they have a parameter for. The step uses the true
    `grad`, whatever an earlier link of a chain has made of the first argument. Parameters of less
    than 32 bits get a float32 copy in the state, and that copy is what the functions see.

    Args:
        method: The default is `Newton()`, or `LBFGS()` if `stochastic`. `GaussNewton()` means the
            generalised Gauss-Newton model. For it, also pass `output_fn(params, **data)` and a
            convex `loss_fn(outputs, **data)` to `update`; without `loss_fn` the loss is
            ½‖outputs‖².
        stochastic: Whether each update gets another mini-batch. The radius then follows how well
            each step suits the next batch.
        radius: The first radius.
        gtol: As in `minimize`. Once the status is `CONVERGED`, the updates are zero.
        max_tries: The limit on steps tried within one update.
        autodiff: As in `minimize`.
    """
    require(radius, lambda v: v > 0, "radius", "positive")
    is_gauss_newton = isinstance(method, GaussNewton)
    if method is None:
        method = LBFGS() if stochastic else Newton()
    elif isinstance(method, GaussNewton):
        method = Newton(method.solver)
    stepwise = Stepwise(method, gtol, max_tries)
    stepwise.check()
    settings = _Settings(stepwise, stochastic, radius, is_gauss_newton, autodiff)

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        output_fn: Callable[..., Any] | None = None,
        loss_fn: Callable[..., Any] | None = None,
        **data: Any,
    ) -> tuple[Any, TrustRegionState]:
        if params is None or value is None or value_fn is None:
            raise TypeError("Call `update(grad, state, params, value=, grad=, value_fn=)`.")
        if is_gauss_newton and output_fn is None:
            raise TypeError(
                "With `GaussNewton()`, pass `output_fn` and `loss_fn` to `update` as well."
            )
        grad = updates if grad is None else _masked_like(params, grad)
        functions = (value_fn, output_fn, loss_fn)
        return _update(settings, functions, state, *as_data((params, value, grad, data)))

    return optax.GradientTransformationExtraArgs(
        lambda params: _init(settings, as_data(params)), update
    )


def _masked_like(params: Any, grad: Any) -> Any:
    """`optax.masked` hides leaves of the parameters, but passes keyword arguments on whole."""

    def is_hidden(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    if not any(map(is_hidden, jax.tree.leaves(params, is_leaf=is_hidden))):
        return grad
    return jax.tree.map(lambda p, g: p if is_hidden(p) else g, params, grad, is_leaf=is_hidden)


def _internal(settings: _Settings, layout: Layout, x: Vector) -> tuple[State, noise.Pace | None]:
    state = settings.stepwise.first_state(layout, x)
    first = jnp.asarray(0 if settings.radius is None else settings.radius, layout.dtype)
    pace = noise.start_pace(x)._replace(radius=first) if settings.stochastic else None
    return dataclasses.replace(state, radius=first), pace


@compiled
def _init(settings: _Settings, params: Any) -> TrustRegionState:
    layout = Layout(params, "params", widen=True)
    x = layout.pack(params)
    if settings.stochastic and not settings.stepwise.has_round_region(layout, x):
        raise ValueError(
            "With `stochastic=True` the radius must mean the same for every batch, but the "
            "preconditioner of `Steihaug` or `GLTR` reshapes the region. Give it to `trjax.IPSSM`."
        )
    state, pace = _internal(settings, layout, x)
    return TrustRegionState(
        version=count(FORMAT_VERSION),
        count=count(),
        radius=state.radius,
        ratio=jnp.zeros_like(state.radius),
        status=count(int(Status.MAX_STEPS)),
        value=jnp.full((), jnp.inf, layout.dtype),
        grad=Layout(params, "params").unpack(tree.zeros_like(x), keep_rest=False),
        memory=jax.tree.leaves((state, pace)),
    )


@compiled
def _update(
    settings: _Settings,
    functions: tuple[Any, Any, Any],
    old: TrustRegionState,
    params: Any,
    value: Array,
    grad: Any,
    data: dict[str, Any],
) -> tuple[Any, TrustRegionState]:
    given, layout = Layout(params, "params"), Layout(params, "params", widen=True)
    x = layout.pack(params)
    structure = jax.tree.structure(jax.eval_shape(lambda: _internal(settings, layout, x)))
    if structure.num_leaves != len(old.memory):
        raise ValueError("`state` must come from `init` of the same `trust_region` and parameters.")
    state, pace = stored = structure.unflatten(old.memory)
    state = dataclasses.replace(state, version=old.version)
    objective = _objective(settings, functions, data, layout, x)
    is_narrow = given.eps > layout.eps
    if is_narrow:
        # The float32 copy stands wherever the parameters are still its rounding.
        rounded = given.pack(given.unpack(state.x))
        point = objective.evaluate(
            jax.tree.map(lambda x, r, wide: jnp.where(x == r, wide, x), x, rounded, state.x)
        )
    else:
        point = Point(
            x, jnp.asarray(value, layout.dtype), layout.pack(grad, "`grad`", conjugate=True)
        )

    if pace is None:
        run = settings.stepwise.step(objective, layout, point, state)
    else:
        pace = noise.witness(pace, point.x, point.grad)
        run = settings.stepwise.step(objective, layout, point, state, pace.radius)
        pace = noise.after_step(pace, tree.subtract(run.point.x, point.x), run.radius)
    is_sound = (run.status != int(Status.NONFINITE)) & (run.status != int(Status.INVALID_INPUT))
    state, pace = tree.where(is_sound, (run.state(), pace), stored)
    move = tree.where(
        is_sound, tree.subtract(given.pack(given.unpack(run.point.x)), x), tree.zeros_like(x)
    )
    is_reusable = is_sound & (not settings.stochastic)
    return given.unpack(move, keep_rest=False), TrustRegionState(
        version=old.version,
        count=old.count + 1,
        radius=state.radius if pace is None else pace.radius,
        ratio=jnp.nan_to_num(run.ratio, nan=-jnp.inf, neginf=-jnp.inf),
        status=run.status,
        value=jnp.where(is_reusable, run.point.value, jnp.inf),
        grad=given.unpack(
            tree.where(is_sound, run.point.grad, tree.zeros_like(x)),
            conjugate=True,
            keep_rest=False,
        ),
        memory=jax.tree.leaves((state, pace)),
    )


def _objective(
    settings: _Settings,
    functions: tuple[Any, Any, Any],
    data: dict[str, Any],
    layout: Layout,
    x: Vector,
) -> AbstractObjective:
    value_fn, output_fn, loss_fn = (None if f is None else _with_data(f, data) for f in functions)
    assert value_fn is not None
    user = UserFunctions(value_fn, None, None, None, False, settings.autodiff)
    user.check()
    objective = build_objective(user, (), layout, x, None)
    if not settings.is_gauss_newton:
        return objective
    assert output_fn is not None
    outputs = convert_closure(lambda x: output_fn(layout.unpack(x)), x)
    return Composite(objective, outputs, loss_fn or (lambda r: 0.5 * tree.dot(r, r)))


def _with_data(function: Callable[..., Any], data: dict[str, Any]) -> Callable[[Any], Any]:
    """A chain hands every link all the keywords, so a function gets only those that it takes."""
    if not data:
        return function
    parameters = inspect.signature(function).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        data = {name: item for name, item in data.items() if name in parameters}
    return functools.partial(function, **data)

"""`trust_region`, which is called like `optax.lbfgs`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from .._inputs.functions.objective import UserFunctions, build_objective
from .._inputs.mistakes.caller import is_called_from
from .._inputs.mistakes.checks import as_scalar, check_switches, require
from .._inputs.tracing.closures import convert_closure
from .._inputs.tracing.compiled import as_data, compiled
from .._inputs.tracing.debugging import Alarms
from .._inputs.variables.layout import Layout
from .._linalg import tree
from .._linalg.control import count, when
from .._linalg.sparse.pattern import AUTO
from .._linalg.tree import Vector
from .._loop.stored.state import FORMAT_VERSION, State, store
from .._models.base import AbstractMethod
from .._models.composite import Composite
from .._models.fits.gauss_newton import GaussNewton
from .._models.newton import Newton
from .._models.objective import AbstractObjective, Autodiff, Point
from .._models.secant.limited_memory import LBFGS
from .._results.status import Status, first_status
from . import accumulation, nnx, wrappers
from . import pace as noise
from .keywords import with_data
from .stepwise import Stepwise


class TrustRegionState(NamedTuple):
    """The optimiser's state: a pytree of arrays whose types never change.

    Attributes:
        version: The format of this state.
        count: The updates so far.
        radius: The radius for the next step. `optax.tree.set` can change it.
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
    `grad`, whatever an earlier link of a chain has made of the first argument. Only inside
    `optax.MultiSteps` is it the first argument that counts, as the mean over the mini-steps.
    Parameters of less than 32 bits get a float32 copy in the state, and that copy is what the
    functions see.

    Args:
        method: The default is `Newton()`, or `LBFGS()` if `stochastic`. `GaussNewton()` means the
            generalised Gauss-Newton model. For it, also pass `output_fn(params, **data)` and a
            convex `loss_fn(outputs, **data)` to `update`; without `loss_fn` the loss is
            ½‖outputs‖². The other methods pass over those two, so one training step serves all.
        stochastic: Whether each update gets another mini-batch. The radius then follows how well
            each step suits the next batch. For a network, `minibatch` is much faster.
        radius: The first radius.
        gtol: As in `minimize`. Once the status is `CONVERGED`, the updates are zero.
        max_tries: The limit on steps tried within one update.
        autodiff: As in `minimize`, but "mixed" doesn't fall back on another mode.
    """
    require(radius, lambda v: v > 0, "radius", "positive")
    check_switches(stochastic=stochastic)
    is_gauss_newton = isinstance(method, GaussNewton)
    if method is None:
        method = LBFGS() if stochastic else Newton()
    elif isinstance(method, GaussNewton):
        if method.pattern not in (None, AUTO):
            raise ValueError('Here `GaussNewton` takes no pattern. Pass `sparsity="auto"`.')
        method = Newton(method.solver, sparsity=method.pattern)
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
        if wrappers.is_empty(params):
            return updates, state
        # No value shows it: a mean over batches can equal a clipped gradient of the last batch.
        mean_grad = updates if is_called_from(optax.MultiSteps.update) else None
        grad, form = wrappers.as_wrapped(params, grad)
        # An earlier link may have changed the first argument, so there it can't stand for `grad`.
        if grad is None and not wrappers.is_in_chain():
            grad = updates
        functions = (value_fn, output_fn, loss_fn)
        state = state._replace(radius=as_data(state.radius))
        given = as_data((params, form, value, grad, mean_grad, data))
        model = nnx.model_for(lambda seen: with_data([value_fn], data)[0](seen), params)
        return _update(settings, Alarms.now(), functions, model, state, *given)

    def init(params: Any) -> TrustRegionState:
        if wrappers.is_empty(params):
            leaf: Any = count()
            outline = TrustRegionState(leaf, leaf, leaf, leaf, leaf, leaf, grad=params, memory=leaf)
            return wrappers.without_variables(outline, params)
        alarms = Alarms.now()
        state = _init(settings, alarms, as_data(params))
        # With both flags on, JAX can hold no marker for an unknown value, but NumPy can.
        return state._replace(value=np.array(np.inf, state.value.dtype)) if all(alarms) else state

    return optax.GradientTransformationExtraArgs(init, update)


def _as_radius(radius: Any, layout: Layout) -> Array:
    largest = jnp.finfo(layout.dtype).max ** 0.5  # Solvers square it.
    return jnp.minimum(as_scalar(radius, layout.dtype, "radius"), largest)


def _internal(settings: _Settings, layout: Layout, x: Vector) -> tuple[State, noise.Pace | None]:
    state = settings.stepwise.first_state(layout, x)
    first = _as_radius(0 if settings.radius is None else settings.radius, layout)
    pace = noise.start_pace(x)._replace(radius=first) if settings.stochastic else None
    return dataclasses.replace(state, radius=first), pace


@compiled
def _init(settings: _Settings, alarms: Alarms, params: Any) -> TrustRegionState:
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
        value=jnp.full_like(state.radius, 0 if all(alarms) else alarms.unknown),
        grad=Layout(params, "params").unpack(tree.zeros_like(x), keep_rest=False),
        memory=alarms.quiet(jax.tree.leaves((state, pace))),
    )


@compiled
def _update(
    settings: _Settings,
    alarms: Alarms,
    functions: tuple[Any, Any, Any],
    model: nnx.Model | None,
    old: TrustRegionState,
    params: Any,
    form: Any,
    value: Array,
    grad: Any,
    mean_grad: Any,
    data: dict[str, Any],
) -> tuple[Any, TrustRegionState]:
    given, layout = Layout(params, "params"), Layout(params, "params", widen=True)
    x = layout.pack(params)
    structure = jax.tree.structure(jax.eval_shape(lambda: _internal(settings, layout, x)))
    if structure.num_leaves != len(old.memory):
        raise ValueError("`state` must come from `init` of the same `trust_region` and parameters.")
    state, pace = stored = structure.unflatten(old.memory)
    radius = _as_radius(old.radius, layout)
    was_set = radius != (state.radius if pace is None else pace.radius)
    state = dataclasses.replace(state, version=old.version, radius=radius)
    value_fn, output_fn, loss_fn = with_data(functions, data)
    value_fn, output_fn = (
        f and wrappers.unwrapping(nnx.taking_parameters(f, model), params, form)
        for f in (value_fn, output_fn)
    )
    objective = _objective(settings, (value_fn, output_fn, loss_fn), layout, x)
    stepwise = settings.stepwise
    if isinstance(objective, Composite) and pace is None and mean_grad is None:
        stepwise, objective = stepwise.for_outputs(objective, x)

    # A later link of a chain, or the user, may have changed the last update.
    expected = given.pack(given.unpack(state.x))
    was_moved = (old.count > 0) & ~tree.all_of(jnp.equal, x, expected)
    is_narrow = given.eps > layout.eps
    if grad is None:
        point = objective.evaluate(x)
    else:
        grad = layout.pack(grad, "`grad`", conjugate=True)
        point = Point(x, jnp.asarray(value, layout.dtype), grad)
    if is_narrow:
        # The float32 copy stands wherever the parameters are still its rounding.
        point = objective.evaluate(
            jax.tree.map(lambda x, r, wide: jnp.where(x == r, wide, x), x, expected, state.x)
        )
    elif mean_grad is not None:
        point = objective.evaluate(x)
    elif pace is None:
        point = when(was_moved & jnp.isfinite(old.value), lambda _: objective.evaluate(x), point)
    if mean_grad is not None:
        mean_grad = layout.pack(mean_grad, "The first argument", conjugate=True)
        objective = accumulation.Tilted(objective, point.x, tree.subtract(mean_grad, point.grad))
        point = point._replace(grad=mean_grad)

    step = functools.partial(
        stepwise.step,
        objective,
        layout,
        point,
        valid=radius >= 0,
        is_one_batch=pace is not None or mean_grad is not None,
    )
    if pace is not None:
        pace = noise.witness(pace, point.x, point.grad)
        pace = tree.where(was_set, pace._replace(radius=radius, peak=radius), pace)
        run = step(dataclasses.replace(state, radius=pace.radius), True)
        pace = noise.after_step(pace, tree.subtract(run.point.x, point.x), run.radius)
        # An outlier's curvature can make every step too short to show, and so to correct it.
        is_stuck = tree.all_of(jnp.equal, run.point.x, point.x)
        is_stuck &= run.status != int(Status.CONVERGED)
        fresh = _internal(settings, layout, x)[0].memory
        run = run._replace(memory=tree.where(is_stuck, fresh, run.memory))
    elif isinstance(objective, accumulation.Tilted):
        last_grad = layout.pack(old.grad, conjugate=True)
        run = accumulation.guarded(step, objective, point, state, last_grad, was_set)
    else:
        run = step(state, was_set)

    is_sound = (run.status != int(Status.NONFINITE)) & (run.status != int(Status.INVALID_INPUT))
    move = tree.subtract(given.pack(given.unpack(run.point.x)), x)
    updates = given.unpack(tree.where(is_sound, move, tree.zeros_like(x)), keep_rest=False)
    # Adding the update rounds, and the next call must know the very point that results.
    reached = run.point.x if is_narrow else tree.add(x, given.pack(updates))
    state, pace = tree.where(is_sound, (dataclasses.replace(store(run), x=reached), pace), stored)
    # The loop judged its own new point and batch, which may not be those of the caller.
    is_unproven = run.accepted & (was_moved | (mean_grad is not None))
    is_unproven &= run.status == int(Status.CONVERGED)
    is_reusable = is_sound & ~was_moved & (pace is None and mean_grad is None)
    grad = tree.where(is_sound, mean_grad or run.point.grad, tree.zeros_like(x))
    return updates, TrustRegionState(
        version=old.version,
        count=old.count + 1,
        radius=jnp.where(is_sound, state.radius if pace is None else pace.radius, radius),
        ratio=alarms.quiet(jnp.nan_to_num(run.ratio, nan=-jnp.inf, neginf=-jnp.inf)),
        status=first_status((is_unproven, Status.MAX_STEPS), otherwise=run.status),
        value=jnp.where(is_reusable, run.point.value, alarms.unknown),
        grad=given.unpack_slopes(grad, conjugate=True),
        memory=alarms.quiet(jax.tree.leaves((state, pace))),
    )


def _objective(
    settings: _Settings, functions: tuple[Any, Any, Any], layout: Layout, x: Vector
) -> AbstractObjective:
    value_fn, output_fn, loss_fn = functions
    assert value_fn is not None
    user = UserFunctions(value_fn, None, None, None, False, settings.autodiff)
    user.check()
    objective = build_objective(user, (), layout, x, None)
    if not settings.is_gauss_newton:
        return objective
    assert output_fn is not None
    outputs = convert_closure(lambda x: output_fn(layout.unpack(x)), x)
    return Composite(objective, outputs, loss_fn or (lambda r: 0.5 * tree.dot(r, r)))

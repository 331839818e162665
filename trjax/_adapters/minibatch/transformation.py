"""`minibatch`, which is called like `trust_region`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..._inputs.mistakes.checks import as_scalar, require
from ..._inputs.variables.layout import Layout
from ..._linalg import tree, varying
from ..._linalg.control import count
from ..._linalg.tree import Vector
from .. import nnx, wrappers
from ..keywords import with_data
from . import outliers, plan
from . import radius as rule
from .memory import Memory, read, write
from .orientation import shows_negation, turned_uphill
from .rounding import is_narrow, rounded

_ADAM_EPS = 1e-17
"""Adam's usual 1e-8 would tie it to the loss's scale. Below this, float32 loses the squares."""
_NOISE = 2
"""The rounding units of error in a difference of two losses."""


class MinibatchState(NamedTuple):
    """The state of `minibatch`: a pytree of arrays whose types never change.

    Attributes:
        steps: The updates so far, without those that were passed over.
        radius: The multiple of the direction that the next step may take, which is what a learning
            rate would be. It is 0 until it has been chosen. `optax.tree.set` can change it.
            The decay of `total_steps` comes on top.
        ratio: The actual reduction over the predicted one, on the last few steps' own batches.
        direction: The state of `direction`.
        memory: Running means, and what rounding has kept from parameters of less than 32 bits.
    """

    steps: Array
    radius: Array
    ratio: Array
    direction: Any
    memory: list[Array]


class _Batch(NamedTuple):
    loss: Callable[[Any], Any]
    value: Array
    grad: Vector


class _Step(NamedTuple):
    updates: Any
    state: MinibatchState
    is_finite: Array


def minibatch(
    direction: optax.GradientTransformation | None = None,
    *,
    total_steps: int | None = None,
    radius: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimiser for mini-batches, with a trust region in place of a learning rate.

    Call `update(grad, state, params, value=value, grad=grad, value_fn=value_fn, **data)`.
    `value_fn` gets those items of `data` that it has a parameter for, and returns the batch's loss,
    or a pair of that and anything else. The first argument goes to `direction`, so earlier links of
    a chain take effect, while `grad` predicts the reduction. A link that negates the gradient is
    undone. A batch whose loss or gradient isn't finite, or is over a thousand times the largest
    recent one, gives zero updates and leaves the radius and `direction` as they were.

    Args:
        direction: Any Optax transformation, of either sign. Each step is a multiple of its output.
            The default is `optax.scale_by_adam` with a negligible `eps`.
        total_steps: The planned number of updates. With it training ends lower, and a step costs
            less: the steps shrink to zero by then, and after the first 100 only one in eight is
            tried before it is taken. Later updates are zero.
        radius: The first radius. By default the first step moves each parameter by about 0.002.
    """
    require(radius, lambda v: (v > 0) & (v < jnp.inf), "radius", "positive and finite")
    require(total_steps, lambda v: (v >= 1) & (v < jnp.inf), "total_steps", "at least 1")
    if direction is not None and not isinstance(direction, optax.GradientTransformation):
        raise TypeError(
            "`direction` must be an Optax transformation, such as `optax.scale_by_adam()`, not "
            f"{direction!r}. There is no learning rate to give."
        )
    inner = optax.with_extra_args_support(direction or optax.scale_by_adam(eps=_ADAM_EPS))

    def init(params: Any) -> MinibatchState:
        if wrappers.is_empty(params):
            leaf: Any = count()
            outline = MinibatchState(leaf, leaf, leaf, direction=inner.init(params), memory=leaf)
            return wrappers.without_variables(outline, params)
        params = _as_arrays(params)
        layout = Layout(params, "params", widen=True)
        x, zero = layout.pack(params), jnp.zeros((), layout.dtype)
        memory = Memory(
            record=rule.Record(*[zero] * len(rule.Record._fields)),
            sign=zero + (direction is None),
            peak=zero,
            is_negated=jnp.zeros((), bool),
            remainder=tree.zeros_like(x) if is_narrow(Layout(params, "params")) else [],
        )
        return MinibatchState(
            steps=count(),
            radius=as_scalar(0 if radius is None else radius, layout.dtype, "radius"),
            ratio=zero,
            direction=inner.init(layout.unpack(x, keep_rest=False)),
            memory=write(memory),
        )

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **data: Any,
    ) -> tuple[Any, MinibatchState]:
        if params is None or value is None or value_fn is None:
            raise TypeError("Call `update(grad, state, params, value=, grad=, value_fn=)`.")
        if not isinstance(state, MinibatchState):
            raise TypeError("`state` must come from `init` of the same `minibatch`.")
        if wrappers.is_empty(params):
            return updates, state
        params = _as_arrays(params)
        layout = Layout(params, "params", widen=True)
        is_untouched = updates is grad or (grad is None and not wrappers.is_in_chain())
        grad, form = wrappers.as_wrapped(params, grad)
        (bound,) = with_data([value_fn], data)
        model = nnx.model_for(bound, params)
        loss = wrappers.unwrapping(nnx.taking_parameters(bound, model), params, form)
        x, given = layout.pack(params), layout.pack(updates, "The first argument", conjugate=True)
        batch = _Batch(
            loss,
            as_scalar(_without_aux(value), layout.dtype, "value"),
            given if grad is None else layout.pack(grad, "`grad`", conjugate=True),
        )

        size = outliers.batch_size(batch.value, given if is_untouched else given + batch.grad, x)
        # The first batch had none to be judged by, so the second judges it.
        starts_again = (state.steps == 1) & outliers.were_outliers(read(state.memory), size)
        old = tree.where(starts_again, init(params), state)
        memory = outliers.admitted(read(old.memory), size)

        if not is_untouched:
            true_grad = _gradient(loss, params, given) if grad is None else batch.grad
            is_negated = memory.is_negated | shows_negation(memory.record, given, true_grad, x)
            given = turned_uphill(given, true_grad, is_negated)
            batch = batch._replace(grad=tree.where(is_negated, true_grad, batch.grad))
            memory = memory._replace(is_negated=is_negated)

        first, at = (layout.unpack(v, keep_rest=False) for v in (given, x))
        d, moments = inner.update(
            first,
            old.direction,
            at,
            value=value,
            grad=updates if grad is None else grad,
            value_fn=value_fn if form is None and model is None else lambda seen, **_: loss(seen),
            **data,
        )
        d = layout.pack(d, "The result of `direction`")
        if direction is not None:
            # `scale_by_adam` points uphill, and `adam` downhill.
            sign = jnp.where(memory.sign == 0, jnp.sign(tree.dot(given, d)), memory.sign)
            memory = memory._replace(sign=sign)
        step = _step(old._replace(direction=moments), memory, params, batch, d, total_steps)
        return _screened(step, state, size)

    return optax.GradientTransformationExtraArgs(init, update)


def _screened(step: _Step, old: MinibatchState, size: Array) -> tuple[Any, MinibatchState]:
    """The step, unless its batch is an outlier or isn't finite."""
    memory = read(old.memory)
    is_outlier = step.is_finite & (old.steps > 0) & outliers.is_outlier(memory, size)
    is_sound = step.is_finite & ~is_outlier
    old = old._replace(
        memory=tree.where(is_outlier, write(outliers.passed_over(memory)), old.memory)
    )
    updates = jax.tree.map(lambda leaf: jnp.where(is_sound, leaf, 0), step.updates)
    return updates, tree.where(is_sound, step.state, old)


def _step(
    old: MinibatchState, memory: Memory, params: Any, batch: _Batch, d: Vector, total: Any
) -> _Step:
    given = Layout(params, "params")
    x, steps = given.pack(params), optax.safe_increment(old.steps)
    record, sign, remainder = memory.record, memory.sign, memory.remainder
    number, slope = steps.astype(given.dtype), tree.dot(batch.grad, d)
    x_norm, d_norm = jnp.sqrt(tree.dot(x, x)), jnp.sqrt(tree.dot(d, d))
    radius = as_scalar(old.radius, given.dtype, "radius")
    radius = rule.limited(radius, number, tree.size(x), x_norm, d_norm)
    rate = sign * radius
    if total is not None:
        rate *= plan.share(number, as_scalar(total, given.dtype, "total_steps"))
    move, predicted, left = tree.scale(-rate, d), rate * slope, remainder
    if is_narrow(given):
        move, left = rounded(given, x, move, remainder)
        predicted = -tree.dot(batch.grad, move)

    def try_step() -> Array:
        return _shortfall(batch.loss, params, given.unpack(tree.add(x, move)), predicted)

    if total is None:
        shortfall, felt = try_step(), predicted
    else:
        # A step that isn't tried leaves the means of the reductions as they are.
        is_tried = plan.is_tried(steps) & (predicted != 0)
        usual = varying.like((record, predicted), record.shortfall)
        shortfall = jax.lax.cond(is_tried, lambda: varying.like(usual, try_step()), lambda: usual)
        felt = jnp.where(is_tried, predicted, record.predicted)
    accepted = rule.is_acceptable(record, felt, shortfall)
    record = rule.noted(record, number, batch.value, felt, shortfall)
    memory = memory._replace(record=record, remainder=tree.where(accepted, left, remainder))
    new = MinibatchState(
        steps=steps,
        radius=radius * (rule if total is None else plan).growth(record, number, accepted),
        ratio=1 - record.shortfall / tree.nonzero(record.predicted),
        direction=old.direction,
        memory=write(memory),
    )
    updates = given.unpack(tree.where(accepted, move, tree.zeros_like(x)), keep_rest=False)
    return _Step(updates, new, jnp.isfinite(batch.value + slope + d_norm))


def _gradient(loss: Callable[[Any], Any], params: Any, otherwise: Vector) -> Vector:
    """In a chain without `grad=`, only the loss shows what earlier links have done."""
    layout = Layout(params, "params")
    try:
        return jax.grad(lambda x: jnp.sum(_without_aux(loss(layout.unpack(x)))))(
            layout.pack(params)
        )
    except (NotImplementedError, TypeError, ValueError):
        # `value_fn` need have no derivative. Any other fault in it is raised by the step.
        return otherwise


def _shortfall(loss: Callable[[Any], Any], start: Any, end: Any, predicted: Array) -> Array:
    """The predicted less the actual reduction, without the part that rounding can explain.

    The caller's own value may have had another dropout mask. If not, XLA computes the two as one.
    """
    values = [jnp.asarray(_without_aux(loss(params))) for params in (start, end)]
    before, after = (as_scalar(v, predicted.dtype, "value_fn(params)") for v in values)
    noise = _NOISE * float(jnp.finfo(jnp.result_type(values[0], float)).eps) * abs(before)
    shortfall = predicted - (before - after)
    return jnp.where(jnp.isfinite(after), shortfall - jnp.clip(shortfall, -noise, noise), jnp.inf)


def _without_aux(result: Any) -> Any:
    return result[0] if isinstance(result, tuple) and len(result) == 2 else result


def _as_arrays(params: Any) -> Any:
    """Python floats are parameters too, but in an Equinox module they are settings."""
    return jax.tree.map(
        lambda node: jnp.asarray(node) if isinstance(node, float) else node,
        params,
        is_leaf=lambda node: isinstance(node, eqx.Module),
    )

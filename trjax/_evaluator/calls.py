"""The choice, for each call, between NumPy and XLA."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from .evaluator import Evaluator
from .rules import is_native

_DEBUGGING = ("debug_nans", "debug_infs", "debug_key_reuse", "disable_jit", "enable_checks")
_GUARDS = ("transfer_guard_host_to_device", "transfer_guard_device_to_host")

_EVALUATORS: "weakref.WeakKeyDictionary[Any, Evaluator]" = weakref.WeakKeyDictionary()
"""Each lasts as long as JAX keeps the trace that it runs."""


def jit_when_hot(function: Callable[[list[Any], Any], Any]) -> Callable[..., Any]:
    """Like `jax.jit`, for a function of a list of arrays and a hashable tree without leaves."""
    jitted = jax.jit(function)
    hot = weakref.WeakValueDictionary[Hashable, Any]()  # It forgets what JAX forgets.

    def call(arrays: list[Any], static: Any, at_once: bool) -> Any:
        signature = static, *map(jax.typeof, arrays)
        is_cold = not (at_once or signature in hot) and _is_plain(arrays)
        # To run op by op would show no more, as the user's functions are traced in any case.
        with jax.disable_jit(False):
            traced = jitted.trace(arrays, static) if is_cold else None
            if traced and (evaluator := _evaluator_of(traced.jaxpr, len(arrays))):
                if not evaluator.is_due():
                    results = map(_to_put, evaluator(*arrays), traced.jaxpr.out_avals)
                    return traced.out_tree.unflatten(jax.device_put(list(results)))
                hot[signature] = traced.jaxpr
            return jitted(arrays, static)

    return call


def _evaluator_of(jaxpr: Any, inputs: int) -> Evaluator | None:
    # A captured tracer becomes one more input.
    if len(jaxpr.in_avals) != inputs or not all(map(_is_on_host, jaxpr.consts)):
        return None
    # It gets a copy, or it would keep its own key alive.
    return _EVALUATORS.get(jaxpr) or _EVALUATORS.setdefault(jaxpr, Evaluator(jaxpr.replace()))


def _is_plain(arrays: list[Any]) -> bool:
    """Whether the call is outside `jit` and all debugging, and would run on the default CPU."""
    flags = jax.config.values
    return (
        all(map(_is_on_host, arrays))
        and not any(flags.get(f"jax_{name}") for name in _DEBUGGING)
        and all(flags.get(f"jax_{name}") in (None, "allow") for name in _GUARDS)
        and jax.sharding.get_abstract_mesh().empty
        and _is_on_host(jax.device_put(False))  # Under `jit` even this is traced.
    )


def _is_on_host(x: Any) -> bool:
    """And free to move. The result of a committed array must be put where that is."""
    if not isinstance(x, jax.Array):
        return not isinstance(x, Tracer)
    return not (isinstance(x, Tracer) or x.committed) and next(iter(x.devices())).platform == "cpu"


def _to_put(value: Any, aval: Any) -> Any:
    """A copy, as JAX may adopt the memory, which may be that of the caller's own array."""
    if not is_native(aval):
        return value
    return value.item() if aval.weak_type and not aval.shape else np.array(value)

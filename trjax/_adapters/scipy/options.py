"""SciPy's names of methods, its limits and tolerances, and the options that can't be honoured."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeWarning

from ..._linalg import tree
from ..._results.status import Status
from .results import is_concrete

T = TypeVar("T")

MAX_STEPS = 10_000
_DIFFERENCES = ("eps", "epsfcn", "diff_step", "finite_diff_rel_step", "band", "workers")

Defaults = Mapping[str, Any]
"""The options of a method that trjax can't honour, each with the value that asks for nothing."""


def method_in(methods: Mapping[str, T], name: Any) -> T:
    if not isinstance(name, str) or name.lower() not in methods:
        raise ValueError(f"`method` must be one of {list(methods)}, not {name!r}.")
    return methods[name.lower()]


class Limit(NamedTuple):
    steps: Any
    is_on_evaluations: bool


def take_limit(
    options: dict[str, Any], on_steps: tuple[str, ...], on_evaluations: tuple[str, ...]
) -> Limit:
    """The tightest of these options. The start takes one evaluation, and so does each step."""
    limits = [
        Limit(limit - (name in on_evaluations), name in on_evaluations)
        for name in (*on_evaluations, *on_steps)
        if (limit := options.pop(name, None)) is not None
    ]
    limit = min(limits, key=lambda limit: limit.steps, default=Limit(MAX_STEPS, False))
    is_number = is_concrete(limit) and limit.steps < np.inf
    return limit._replace(steps=int(max(limit.steps, 0))) if is_number else limit


def refuse(options: Mapping[str, Any], defaults: Defaults) -> None:
    """Raise for any of `defaults` that has been given another value."""
    for name, default in defaults.items():
        value = options.get(name)
        if value is None or (isinstance(value, int | float | str | dict) and value == default):
            continue
        reason = "It sets a detail of SciPy's algorithm that trjax's doesn't have"
        if name in _DIFFERENCES:
            reason = "It is for finite differences, and trjax takes exact derivatives"
        raise ValueError(f"`{name}` can't be honoured. {reason}. Leave it out.")


def report_unknown(
    options: Mapping[str, Any], *known: str, method: str, is_error: bool = False
) -> None:
    """Call it from the public function, so that the warning points at the user's line."""
    names = [str(name) for name in options if name not in known and options[name] is not None]
    message = f'Unknown solver options: {", ".join(names)}. "{method}" has none by these names.'
    if names and is_error:
        raise TypeError(message)
    if names:
        warnings.warn(message, OptimizeWarning, stacklevel=3)


def in_max_norm(tolerance: Any, order: float, size: int) -> Any:
    """The bound on the max norm under which the norm of this order meets `tolerance`."""
    return (
        tolerance / size ** (1 / order)
        if tolerance is not None and 0 < order < np.inf
        else tolerance
    )


def until_either(solve: Callable[..., Any], gtol: Any, max_steps: Any) -> Any:
    """Where SciPy has several tests, a `gtol` that rounding puts out of reach is no failure."""
    first = solve(gtol=gtol, max_steps=max_steps)
    is_stalled = first.status == int(Status.STALLED)
    if gtol is None or (is_concrete(is_stalled) and not is_stalled):
        return first
    second = solve(gtol=None, max_steps=jnp.where(is_stalled, max_steps - first.stats.steps, 0))
    second = dataclasses.replace(second, stats=tree.add(first.stats, second.stats))
    return tree.where(is_stalled, second, first)

"""Python's and JAX's complaints about common mistakes, restated with their remedies."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from .habits import OPTIONS
from .readings import other_readings

P = ParamSpec("P")
T = TypeVar("T")

_NO_MODE = (
    "JAX can't take this derivative. A `custom_vjp` has only reverse mode. A `while_loop`, or a "
    "`fori_loop` with traced limits, has only forward mode. A function with both has neither, and "
    "a solve can be differentiated only if its function has second derivatives. "
)
_REMEDIES = {
    "Reverse-mode differentiation does not work for lax.while_loop": (
        _NO_MODE + 'For such a loop alone, `autodiff="forward"` works.'
    ),
    "forward-mode autodiff (jvp) to a custom_vjp": (
        _NO_MODE + 'For a `custom_vjp` alone, `autodiff="reverse"` works.'
    ),
    "maximum number of solver steps": (
        "A solver in your function has raised: The maximum number of solver steps was reached. "
        "That is usual at a trial point far from the fit. Pass `throw=False` to "
        "`diffrax.diffeqsolve`, which then returns infinities, so that the step is rejected."
    ),
    "is not found in mesh: ()": (
        "JAX can't `vmap` a loop along an explicit mesh axis. Wrap the batched function in "
        "`jax.sharding.auto_axes`, or give the mesh `AxisType.Auto`."
    ),
}

UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)
_NOT_TRACEABLE = (
    "Your function needs the value of a traced array, but trjax compiles and differentiates it. "
    "Use `jax.numpy` in place of `numpy` or `math`, and `jnp.where` in place of `if`. Call "
    "`.to_numpy()` on a pandas column that it captures. Numbers in `args` are traced too, so bind "
    "a size or a flag with `functools.partial`. The error above shows where."
)


def explain_mistakes(function: Callable[P, T]) -> Callable[P, T]:
    names = inspect.signature(function).parameters

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs.keys() - names.keys():
            close = [f"`{match}`" for match in difflib.get_close_matches(name, names, n=1)]
            hint = OPTIONS.get(name) or next(iter(close), f"one of {', '.join(names)}")
            raise TypeError(f"`{function.__name__}` has no option `{name}`. Use {hint}.")
        try:
            return function(*args, **kwargs)
        except UNTRACEABLE as error:
            raise TypeError(_NOT_TRACEABLE) from error
        except (TypeError, ValueError, RuntimeError) as error:
            for complaint, remedy in _REMEDIES.items():
                if complaint in str(error):
                    raise type(error)(remedy) from error
            if "pandas" in str(error) or "'Series'" in str(error):
                error.add_note("Call `.to_numpy()` on a pandas column that a function captures.")
            raise

    return call


def in_any_reading(solve: Callable[[Any, Any], T], x0: Any, args: Any) -> T:
    """`solve(x0, args)`, with arrays for their tables and tuples if tracing fails without."""
    mistakes = (TypeError, ValueError, AttributeError, LookupError)
    try:
        return solve(x0, args)
    except mistakes as first:
        errors = [first]
    for reading in other_readings(x0, args):
        try:
            return solve(*reading)
        except mistakes as error:
            errors.append(error)
    # With a table among them, the first error is only about the table.
    has_table = any(hasattr(leaf, "to_numpy") for leaf in jax.tree.leaves((x0, args)))
    raise errors[has_table]

"""Python's and JAX's complaints about common mistakes, restated with their remedies."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

_REMEDIES = {
    "Reverse-mode differentiation does not work for lax.while_loop": (
        "The objective holds a `while_loop`, or a `fori_loop` with traced limits, which JAX can't "
        'differentiate in reverse mode. Pass `autodiff="forward"`.'
    ),
    "forward-mode autodiff (jvp) to a custom_vjp": (
        "The objective holds a `custom_vjp`, which JAX can't differentiate in forward mode. "
        'Pass `autodiff="reverse"`.'
    ),
    "is not found in mesh: ()": (
        "JAX can't `vmap` a loop along an explicit mesh axis. Wrap the batched function in "
        "`jax.sharding.auto_axes`, or give the mesh `AxisType.Auto`."
    ),
}

_NOT_TRACEABLE = (
    "Your function needs the value of a traced array, but trjax compiles and differentiates it. "
    "Use `jax.numpy` in place of `numpy` or `math`, and `jnp.where` in place of `if`. Numbers in "
    "`args` are traced too, so bind a size or a flag with `functools.partial`. The error above "
    "shows where."
)

_OTHER_LIBRARIES = {
    "tol": "`gtol`",
    "atol": "`gtol`",
    "rtol": "`gtol`",
    "xtol": "`gtol`",
    "ftol": "`gtol`",
    "maxiter": "`max_steps`",
    "max_iter": "`max_steps`",
    "max_nfev": "`max_steps`",
    "options": "keywords of their own, such as `gtol` and `max_steps`",
    "jac": "automatic differentiation, or `grad` in `minimize`",
    "hess": "`hessian`",
    "hessp": "`hvp`",
    "constraints": "`equality` and `inequality`",
    "callback": "`history` or `progress`",
    "x_scale": "`scale`",
    "f_scale": "`loss_scale`",
    "throw": "`.or_raise()` on the result",
    "solver": "`method`, as in `method=trjax.Newton(solver)`",
}


def explain_mistakes(function: Callable[P, T]) -> Callable[P, T]:
    names = inspect.signature(function).parameters

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs.keys() - names.keys():
            close = [f"`{match}`" for match in difflib.get_close_matches(name, names, n=1)]
            hint = _OTHER_LIBRARIES.get(name) or next(iter(close), f"one of {', '.join(names)}")
            raise TypeError(f"`{function.__name__}` has no option `{name}`. Use {hint}.")
        try:
            return function(*args, **kwargs)
        except (
            jax.errors.TracerArrayConversionError,
            jax.errors.TracerIntegerConversionError,
            jax.errors.ConcretizationTypeError,
        ) as error:
            raise TypeError(_NOT_TRACEABLE) from error
        except (TypeError, ValueError, NotImplementedError) as error:
            for complaint, remedy in _REMEDIES.items():
                if complaint in str(error):
                    raise type(error)(remedy) from error
            raise

    return call

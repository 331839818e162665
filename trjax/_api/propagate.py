"""The entry point for the error of a function of a solution."""

from collections.abc import Callable
from typing import Any

from .._inputs.mistakes.checks import check_switches
from .._inputs.mistakes.errors import explain_mistakes
from .._inputs.tracing.compiled import as_arguments, as_data, at_full_precision, evaluated
from .._inputs.variables.layout import Layout
from .._uncertainty.spread import Spread
from .quantities import Quantities, uncertainty_of, unflatten_like
from .solution import Solution


@explain_mistakes
def propagate(
    fun: Callable[..., Any], solution: Solution, args: Any = (), *, covariance: bool = False
) -> tuple[Any, Any]:
    """The value of `fun(solution.x, *args)`, and its standard error to first order.

    The error is infinite where the data don't determine the value. It is finite for a product that
    they do determine, even if its factors are unknown. It works under `jit`, `vmap` and `grad`.

    Args:
        fun: It returns any pytree of real arrays, such as a model's curve on a grid.
        solution: The result of a call with `covariance`.
        args: Further arguments of `fun`.
        covariance: Whether to return, in place of the errors, the covariance matrix of the
            flattened value.

    Returns:
        The value, and the errors in its structure.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not {fun!r}.")
    check_switches(covariance=covariance)
    spread = uncertainty_of(solution, "propagate").spread
    return _propagate(fun, solution.x, as_data(as_arguments(args)), spread, bool(covariance))


@evaluated
@at_full_precision
def _propagate(
    fun: Callable[..., Any], x: Any, args: tuple[Any, ...], spread: Spread, is_matrix: bool
) -> tuple[Any, Any]:
    quantities = Quantities(lambda x: fun(x, *args), "fun")
    value, spread = quantities.shaped(x), spread.through(quantities.slopes(Layout(x, "x")))
    return value, spread.covariance() if is_matrix else unflatten_like(spread.errors(), value)

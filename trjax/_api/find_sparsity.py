"""The entry point for the pattern of a derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jaxtyping import PyTree

from .._inputs.functions.objective import UserFunctions, build_objective
from .._inputs.functions.residuals import Fit, build_fit
from .._inputs.mistakes.errors import explain_mistakes
from .._inputs.tracing.compiled import as_arguments, as_data, join, split
from .._inputs.tracing.indices import hide_indices, show_indices
from .._inputs.variables.layout import Layout
from .._inputs.variables.manifolds import Atlas, as_kinds
from .._models.on_chart import on_chart
from .._plan.sparsity import THOROUGH, hessian_graph, jacobian_graph


@explain_mistakes
def find_sparsity(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    has_aux: bool = False,
    manifold: PyTree | None = None,
) -> scipy.sparse.csr_array:
    """The pattern of a scalar function's Hessian, or else of a residual's Jacobian.

    Pass it as `sparsity` to `Newton` or `GaussNewton`, in a call whose indices are traced. It is
    read from the program, which is never run, so it holds at every point and for all floating
    `args`. Concrete integer arrays in `args` are read as indices.

    Args:
        fun: `fun(x, *args)`, as for `minimize` or `least_squares`.
        x0: Variables of the right structure and shapes.
        args: Further arguments of `fun`.
        has_aux: Whether `fun` returns a pair, whose second item is to be ignored.
        manifold: As for the solve. The pattern is then on the tangent coordinates.

    Returns:
        A Boolean SciPy matrix, on the flattened variables and residual.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not {fun!r}.")
    arrays, skeleton = split((as_data(x0), hide_indices(as_data(as_arguments(args)))))
    found, kinds = [], as_kinds(manifold, as_data(x0))

    def detect(arrays: list[Any]) -> None:
        x0, args = show_indices(join(arrays, skeleton))
        layout = Layout(x0, "x0")
        x = layout.pack(x0)
        fit = build_fit(Fit(fun, has_aux=has_aux), args, layout, x, None)
        output = jax.tree.leaves(jax.eval_shape(lambda: fit.function(x)[1][0]))
        if len(output) > 1 or output[0].ndim or jnp.iscomplexobj(output[0]):
            objective, find = fit, jacobian_graph
        else:
            user = UserFunctions(fun, None, None, None, has_aux, "mixed")
            objective, find = build_objective(user, args, layout, x, None), hessian_graph
        if kinds:
            chart, x, *_ = Atlas.of(kinds, layout).start(x, None)
            objective = on_chart(objective, chart)
        found.append(_in_any_mode(objective, lambda objective: find(objective, x, THOROUGH)))

    with jax.numpy_dtype_promotion("standard"):
        jax.eval_shape(detect, arrays)
    if found[0] is None:
        raise ValueError(
            "The derivative of `fun` is dense, or its indices are traced. Call `find_sparsity` "
            "outside `jit`, or leave `sparsity` out."
        )
    return found[0]


def _in_any_mode(objective: Any, find: Callable[[Any], Any]) -> Any:
    """A `custom_vjp` allows only reverse mode, and a `while_loop` only forward mode."""
    for mode in ("mixed", "reverse"):
        try:
            return find(objective.in_mode(mode))
        except (TypeError, ValueError, NotImplementedError):
            continue
    return find(objective.in_mode("forward"))

"""The values and matrices that SciPy's results hold, in whichever mode JAX can take them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.sparse.linalg import LinearOperator

from ..._constraints.problem import Problem
from ..._defaults.sizes import FACTORED_COLUMNS, FACTORED_ENTRIES
from ..._inputs.functions.objective import UserFunctions, build_objective
from ..._inputs.functions.residuals import Fit, build_fit
from ..._inputs.mistakes.errors import explain_mistakes, in_any_reading
from ..._inputs.tracing.compiled import as_data, at_full_precision, evaluated
from ..._inputs.tracing.modes import in_working_mode
from ..._inputs.variables.layout import Layout
from ..._linalg import lapack, tree
from ..._linalg.columns import map_columns
from ..._linalg.dense import symmetric_part
from ..._models.fits.sum_of_squares import SumOfSquares


def _at_point(function: Callable[..., Array]) -> Callable[[Any, Any, Any], Array]:
    """Compiled, and reading `args` as the solve reads them."""
    program = evaluated(at_full_precision(function))

    @explain_mistakes
    def call(fun: Any, x: Any, args: Any) -> Array:
        return in_any_reading(lambda x, args: program(fun, x, as_data(args)), x, args)

    return call


@_at_point
def evaluate(fun: Callable[..., Any], x: Array, args: Any) -> Array:
    return fun(x, *args)


@_at_point
def jacobian(fun: Callable[..., Any], start: Array, args: Any) -> Array:
    layout = Layout(start, "x0")
    x = layout.pack(start)
    fit = build_fit(Fit(fun), args, layout, x, None)
    fit = in_working_mode(Problem(fit, None, None, None), x)[0].objective
    assert isinstance(fit, SumOfSquares)
    return fit.jacobian(x)[1].T


@_at_point
def hessian(user: UserFunctions, start: Array, args: Any) -> Array:
    """By differences of the gradient, where JAX has no second derivative."""
    layout = Layout(start, "x0")
    x = layout.pack(start)
    problem = Problem(build_objective(user, args, layout, x, None), None, None, None)
    (problem, has_hessian), flat = in_working_mode(problem, x), tree.flatten(x)
    if has_hessian:
        return problem.objective.second_derivative(x, as_matrix=True).as_matrix(x)

    def difference(index: Array) -> Array:
        width = layout.eps ** (1 / 3) * jnp.maximum(jnp.abs(flat[index]), 1)
        axis = tree.unit_vector(index, x)
        ends = jax.vmap(
            lambda t: tree.flatten(problem.objective.gradient(tree.add_scaled(x, t, axis)))
        )
        above, below = ends(jnp.stack([width, -width]))
        return (above - below) / (2 * width)

    return symmetric_part(map_columns(difference, len(flat)))


@_at_point
def inverse_hessian(user: UserFunctions, x: Array, args: Any) -> Array:
    return lapack.inv(hessian(user, x, args))


def is_small(rows: int, columns: int) -> bool:
    """Whether a matrix is cheap enough to form for a field that may never be read."""
    return columns <= FACTORED_COLUMNS and rows * columns <= FACTORED_ENTRIES


def jacobian_operator(fun: Callable[..., Any], x: Array, args: Any, weights: Any) -> Any:
    """For a Jacobian too large to form. Each row is multiplied by its weight."""

    def push(v: Any) -> Array:
        return weights * evaluate(Partial(_push, fun, v), x, args)

    def pull(w: Any) -> Array:
        return evaluate(Partial(_pull, fun, weights * w), x, args)

    return _Operator((len(weights), len(x)), x.dtype, push, pull)


def _push(fun: Callable[..., Any], v: Array, x: Array, *args: Any) -> Array:
    return jax.jvp(lambda x: fun(x, *args), (x,), (v,))[1]


def _pull(fun: Callable[..., Any], w: Array, x: Array, *args: Any) -> Array:
    values, transposed = jax.vjp(lambda x: fun(x, *args), x)
    return transposed(w.astype(values.dtype))[0]


class _Operator(LinearOperator):
    def __init__(self, shape: Any, dtype: Any, push: Any, pull: Any) -> None:
        super().__init__(dtype, shape)
        self._push, self._pull = push, pull

    def _matvec(self, x: Any) -> Any:
        return np.array(self._push(np.ravel(x).astype(self.dtype)))

    def _rmatvec(self, x: Any) -> Any:
        return np.array(self._pull(np.ravel(x).astype(self.dtype)))


class LazyInverse(_Operator):
    """Like the `hess_inv` of "L-BFGS-B". The matrix is found when it is first used."""

    def __init__(self, user: UserFunctions, x: Array, args: Any) -> None:
        self._given = user, x, args
        super().__init__((len(x),) * 2, x.dtype, self._times, self._times)

    @functools.cached_property
    def _matrix(self) -> np.ndarray:
        return np.array(inverse_hessian(*self._given))

    def _times(self, v: Any) -> Any:
        return self._matrix @ v

    def todense(self) -> np.ndarray:
        return self._matrix.copy()

    def __reduce__(self) -> Any:
        """The objective may not pickle."""
        return np.array, (self._matrix,)

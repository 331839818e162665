"""`scipy.optimize.curve_fit`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.optimize import OptimizeWarning

from ..._inputs.tracing.compiled import at_full_precision, evaluated
from ..._linalg import dense, lapack, tree
from ..._linalg.dense.tall import inverse_root, right_singular
from ..._operators.factored import Factored
from .arguments import as_array, as_limits
from .least_squares import NonfiniteStart, least_squares
from .minpack import lm_factors
from .options import refuse
from .results import is_concrete, on_host

_REFUSED = {"epsfcn": None, "factor": 100}


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """SciPy's `curve_fit`, by `trjax.scipy.least_squares`, which gets `kwargs`.

    Those of "lm" may also hold `maxfev`, `diag` and `col_deriv`.

    A fit that fails raises `RuntimeError`. Traced, it can't, so `popt` and `pcov` are NaN, and the
    data go unchecked. Where the data don't determine the parameters, `pcov` is infinite for every
    `method`.
    """
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'`nan_policy` must be None, "raise" or "omit", not {nan_policy!r}.')
    if "args" in kwargs or "kwargs" in kwargs:
        raise ValueError("`curve_fit` takes no `args`. Bind them with `functools.partial`.")
    if "maxfev" in kwargs:
        kwargs["max_nfev"] = kwargs.pop("maxfev") or None
    limits = as_limits(bounds)
    method = method or ("lm" if limits is None else "trf")
    refuse({name: kwargs.pop(name, None) for name in _REFUSED}, _REFUSED)
    kwargs.pop("col_deriv", None)  # The layout of an unused `jac`.
    if (diag := kwargs.pop("diag", None)) is not None:
        kwargs["x_scale"] = 1 / as_array(diag)
    is_array = isinstance(xdata, list | tuple) or hasattr(xdata, "dtype")
    xdata, ydata = as_array(xdata) if is_array else xdata, as_array(ydata)
    sigma = None if sigma is None else as_array(sigma)
    if not ydata.size:
        raise ValueError("`ydata` must not be empty.")
    if sigma is not None and sigma.size > 1 and sigma.shape not in (ydata.shape, (ydata.size,) * 2):
        raise ValueError(f"`sigma` has shape {sigma.shape}, but `ydata` has {ydata.shape}.")
    data = {"xdata": xdata, "ydata": ydata} if is_array else {"ydata": ydata}
    _check(data, nan_policy is None if check_finite is None else check_finite, nan_policy)
    kept = None
    if nan_policy == "omit" and any(map(_may_hold_nan, data.values())):
        xdata, ydata, sigma, kept = _omitting(xdata, ydata, sigma, is_array)

    p0 = _first_guess(f, limits) if p0 is None else as_array(p0).reshape(-1)
    args = (xdata, ydata, _root_of(sigma, ydata), kept)
    try:
        result = least_squares(
            Partial(_residual, f), p0, jac or "2-point", bounds, method, args=args, **kwargs
        )
    except NonfiniteStart as error:
        if method != "lm":
            raise
        raise RuntimeError(f"Optimal parameters not found: {error}") from None
    rows = np.int32(result.fun.size) if kept is None else jnp.sum(kept)
    matrix = result.jac.toarray() if hasattr(result.jac, "toarray") else result.jac
    popt, pcov = result.x, _covariance(matrix, result.cost, rows, absolute_sigma)
    if not is_concrete(result):
        popt, pcov = (jnp.where(result.success, part, jnp.nan) for part in (popt, pcov))
    elif not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    elif not np.isfinite(pcov := on_host(pcov)).all():
        warnings.warn("The data don't determine the parameters' covariance.", OptimizeWarning, 2)
    if not full_output:
        return popt, pcov
    info = {"nfev": result.nfev, "fvec": result.fun}
    if method == "lm" and is_concrete(result):
        info |= lm_factors(matrix, result.fun) | ({"njev": result.njev} if callable(jac) else {})
    return popt, pcov, info, result.get("message"), result.status


def _residual(f: Any, p: Array, xdata: Any, ydata: Array, root: Any, kept: Any) -> Array:
    residual = jnp.asarray(f(xdata, *p)) - ydata
    if root is not None and root.shape == (ydata.size,) * 2 and root.shape != ydata.shape:
        residual = lapack.solve_triangular(root, residual.ravel(), lower=True)
    elif root is not None:
        residual = residual / root
    return residual if kept is None else jnp.where(kept, residual, 0)


def _root_of(sigma: Any, ydata: Any) -> Any:
    """Standard deviations as they are, and a covariance matrix by its Cholesky factor."""
    if sigma is None:
        return None
    if sigma.shape == (ydata.size,) * 2 and sigma.shape != ydata.shape:
        try:
            sigma = np.linalg.cholesky(sigma) if is_concrete(sigma) else lapack.cholesky(sigma)
        except np.linalg.LinAlgError as error:
            raise ValueError("As a matrix, `sigma` must be positive definite.") from error
    return sigma.reshape(()) if sigma.size == 1 else sigma


def _may_hold_nan(values: Any) -> bool:
    return not is_concrete(values) or bool(np.isnan(values).any())


def _check(data: dict[str, Any], check_finite: bool, nan_policy: str | None) -> None:
    for name, values in data.items():
        if not is_concrete(values):
            continue
        if check_finite and not np.isfinite(values).all():
            raise ValueError(
                f'`{name}` must not hold infs or NaNs. `nan_policy="omit"` drops NaNs.'
            )
        if nan_policy == "raise" and np.isnan(values).any():
            raise ValueError(f"`{name}` holds nan values.")


def _omitting(xdata: Any, ydata: Any, sigma: Any, is_array: bool) -> tuple[Any, Any, Any, Any]:
    """The data without their NaNs, or if they are traced with stand-ins and a mask."""
    if not is_array or ydata.ndim != 1 or xdata.shape[-1:] != ydata.shape:
        raise ValueError(
            '`nan_policy="omit"` needs `xdata` with `ydata`\'s length as its last axis.'
        )
    is_plain, axes = is_concrete((xdata, ydata)), tuple(range(xdata.ndim - 1))
    arrays: Any = np if is_plain else jnp
    kept = ~(arrays.isnan(ydata) | arrays.isnan(xdata).any(axes))
    has_rows = np.size(sigma) > 1
    if is_plain:
        sigma = sigma[np.ix_(*[kept] * sigma.ndim)] if has_rows else sigma
        return xdata[..., kept], ydata[kept], sigma, None
    if has_rows and sigma.ndim == 2:
        raise ValueError('On traced data, `nan_policy="omit"` needs `sigma` as a vector.')
    stand_in = jnp.where(kept, jnp.arange(len(kept)), jnp.argmax(kept))
    sigma = jnp.asarray(sigma)[stand_in] if has_rows else sigma
    return jnp.asarray(xdata)[..., stand_in], jnp.asarray(ydata)[stand_in], sigma, kept


def _first_guess(f: Callable[..., Any], limits: tuple[Any, Any] | None) -> Any:
    """Ones, or within bounds their middle, or 1 inside the only one."""
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    size = sum(p.kind in kinds for p in inspect.signature(f).parameters.values()) - 1
    if size < 1:
        raise ValueError("The signature of `f` doesn't show the number of parameters. Give `p0`.")
    if limits is None:
        return np.ones(size)
    arrays: Any = np if is_concrete(limits) else jnp
    has_lower, has_upper = (arrays.isfinite(side) for side in limits)
    lower, upper = (arrays.where(arrays.isfinite(side), side, 0) for side in limits)
    one_sided = arrays.where(has_upper, upper - 1, lower + 1)
    return arrays.where(has_lower & has_upper, (lower + upper) / 2, one_sided) * np.ones(size)


@evaluated
@at_full_precision
def _covariance(jacobian: Array, cost: Array, rows: Array, is_absolute: bool) -> Array:
    # Equal columns keep the parameters' units out of the decision on rank.
    units = 1 / tree.nonzero(Factored(jacobian).column_norms())
    balanced = jacobian * units[None, :]
    singular, right = right_singular(balanced)
    spare = (rows - len(units)).astype(units.dtype)
    is_regular = singular[-1] > 10 * len(jacobian) ** 0.5 * tree.eps(units) * singular[0]
    root = inverse_root(balanced, singular, right, jnp.full(len(singular), is_regular))
    root = root * (1 if is_absolute else jnp.sqrt(2 * cost / spare)) * units[None, :]
    is_known = is_regular & (spare >= (0 if is_absolute else 1))
    return jnp.where(is_known, dense.matmul(root.T, root), jnp.inf)

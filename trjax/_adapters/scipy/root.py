"""`scipy.optimize.root`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._api.least_squares import least_squares
from ..._api.root import root as solve
from ..._loop.host.listener import Snapshot
from .arguments import Call, as_args, as_array
from .callbacks import is_plain_call, relayed
from .derivatives import evaluate, is_small, jacobian
from .minpack import hybr_factors, lm_covariance, lm_factors
from .options import Defaults, in_max_norm, method_in, refuse, report_unknown, take_limit
from .results import Codes, OptimizeResult, announce, as_result, is_concrete, trial_counts

_PASSED = ("xtol", "xatol", "ftol", "gtol", "col_deriv")
"""Tolerances that a solve to working precision goes past, and the layout of an unused `jac`."""


class _Method(NamedTuple):
    codes: Codes
    refused: Defaults
    is_minpack: bool = False
    """These flatten x, and take a limit of 0 for none."""
    norm: float = np.inf
    """The order of the norm that `fatol` bounds."""


_TWO_CODES = Codes(1, 2, 2, 2, 2, 2, 2, -2)
_METHODS = {
    "hybr": _Method(
        Codes(1, 2, 4, 4, 4, 5, 0, -2), {"eps": None, "band": None, "factor": 100}, is_minpack=True
    ),
    "lm": _Method(Codes(1, 5, 7, 0, 7, 7, 0, -2), {"eps": 0, "factor": 100}, is_minpack=True),
    **dict.fromkeys(
        (
            *("broyden1", "broyden2", "anderson", "linearmixing", "diagbroyden", "excitingmixing"),
            "krylov",
        ),
        _Method(_TWO_CODES, {"tol_norm": None, "line_search": "armijo", "jac_options": {}}),
    ),
    "df-sane": _Method(
        _TWO_CODES,
        {"M": 10, "sigma_eps": 1e-10, "sigma_0": 1, "line_search": "cruz"}
        | dict.fromkeys(("fnorm", "eta_strategy")),
        norm=2,
    ),
}


def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str = "hybr",
    jac: Any = None,
    tol: Any = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """SciPy's `root`, by `trjax.root`.

    With "lm" it is `trjax.least_squares`, which as in SciPy succeeds at any minimum. The Jacobian
    is JAX's whatever `jac` is. `options` may hold `maxfev`, `maxiter`, `nit`, `disp`, `diag`,
    `fatol`, and tolerances on the last change, as `tol` is one. `status` is 1 on success.
    """
    own, name = method_in(_METHODS, method), method.lower()
    options, x0, args = dict(options or {}), as_array(x0), as_args(args)
    x0, is_fit = x0.reshape(-1) if own.is_minpack else x0, name == "lm"
    on_evaluations = ("maxfev", "maxiter") if is_fit else ("maxfev",)
    for key in on_evaluations:
        if is_concrete(options.get(key)) and options.get(key) == 0:
            del options[key]
    max_steps = take_limit(options, ("maxiter", "nit"), on_evaluations).steps
    prints = options.pop("disp", False)
    diag = options.pop("diag", None) if own.is_minpack else None
    fatol = None if is_fit else options.pop("fatol", None)
    # An infinite `fatol` switches SciPy's test off, and here would accept the start.
    fatol = None if is_concrete(fatol) and fatol == np.inf else fatol
    refuse(options, own.refused)
    report_unknown(options, *own.refused, *_PASSED, method=name)

    has_pair = isinstance(jac, int | np.bool_) and bool(jac)
    function = Call(fun, 0 if has_pair else None, is_flat=own.is_minpack)
    listener, is_plain = None, False
    if callback is not None:
        if not is_concrete(args):
            raise ValueError("`callback` gets the residual from `fun`, so `args` can't be traced.")
        listener = _WithResidual(callback, function, args)
        is_plain = is_plain_call(lambda: evaluate(function, x0, args), x0, max_steps, diag, fatol)
    tolerance = in_max_norm(fatol, own.norm, x0.size)
    run = least_squares if is_fit else functools.partial(solve, tol=tolerance)
    with relayed(listener, is_plain) as relay:
        scale = None if diag is None else 1 / as_array(diag)
        solution = run(function, x0, args, max_steps=max_steps, scale=scale, callback=relay)

    x, residual = solution.x, solution.residual.reshape(-1)
    counts = trial_counts(solution)
    result = as_result(solution, own.codes, x=x, fun=residual, method=name, **counts)
    is_real = not (jnp.iscomplexobj(x) or jnp.iscomplexobj(residual))
    if own.is_minpack and is_real and is_concrete(solution) and is_small(len(residual), len(x)):
        factors = lm_factors if is_fit else hybr_factors
        result |= factors(np.asarray(jacobian(function, x, args)), result.fun)
        if is_fit:
            result["cov_x"] = lm_covariance(result) if result.success else None
    if prints:
        announce(result)
    return result


@dataclasses.dataclass(frozen=True, eq=False)
class _WithResidual:
    callback: Callable[..., Any]
    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, seen: Snapshot) -> None:
        self.callback(seen.x.ravel(), np.array(evaluate(self.function, seen.x, self.args)).ravel())

"""`scipy.optimize.minimize`."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

from ..._api.minimize import minimize as solve
from ..._api.solution import Solution
from ..._inputs.functions.objective import UserFunctions
from ..._inputs.mistakes.caller import warn
from ..._loop.host.listener import Snapshot
from ..._models.secant.bfgs import BFGS
from ..._models.secant.limited_memory import LBFGS, LSR1
from . import trust_constr
from .arguments import Call, as_args, as_start, limits_from_pairs
from .callbacks import Callback, Fields, is_plain_call, relayed
from .constraints import (
    Constraint,
    as_constraints,
    as_functions,
    slsqp_multipliers,
    values_and_violation,
)
from .derivatives import LazyInverse, evaluate, hessian, inverse_hessian, is_small
from .methods import METHODS
from .options import in_max_norm, method_in, refuse, report_unknown, take_limit, until_either
from .results import OptimizeResult, announce, as_result, is_concrete, trial_counts

_PASSED = (
    *("ftol", "xtol", "xrtol", "xatol", "fatol", "tol", "final_tr_radius"),
    *("barrier_tol", "catol", "feasibility_tol"),
)
"""Tolerances on the last change and on the constraints. Working precision goes past them."""
_RADII = ("initial_trust_radius", "initial_tr_radius", "rhobeg")
_RETURN_HESS = ("dogleg", "trust-ncg", "trust-krylov", "trust-exact")


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: Any = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """SciPy's `minimize`, by the nearest method of `trjax.minimize`.

    `options` may hold `maxiter`, `maxfun`, `maxfev`, `gtol`, `norm`, `maxcor`, `disp`, `verbose`,
    `iprint`, `return_all`, `initial_trust_radius`, `initial_tr_radius`, `rhobeg`,
    `sparse_jacobian`, and any tolerance on the last change.

    The fields and the codes of `status` are those of SciPy's method. `hess_inv` is the inverse of
    the true Hessian, as an operator wherever SciPy's is one and above 1,000 variables. A traced
    call has no operator.
    """
    started = time.perf_counter()
    options, x0, args = dict(options or {}), as_start(x0), as_args(args)
    constraints, limits = as_constraints(constraints), limits_from_pairs(bounds, len(x0))
    functions, has_bounds = as_functions(constraints), bounds is not None
    implied = "slsqp" if functions else "l-bfgs-b" if has_bounds else "bfgs"
    own, name = method_in(METHODS, method or implied), (method or implied).lower()
    is_trust_constr, chosen = name == "trust-constr", own.nearest
    if isinstance(chosen, LBFGS) and "maxcor" in options:
        chosen = LBFGS(options.pop("maxcor"))
    elif isinstance(hess, scipy.optimize.HessianUpdateStrategy):
        chosen = LSR1() if isinstance(hess, scipy.optimize.SR1) else BFGS()
    elif method is None:
        chosen = None
    user = _user_functions(fun, jac, hess, hessp, x0, args)

    gtol = options.pop("gtol", tol if own.tol_is_gtol else None)
    gtol = in_max_norm(gtol, options.pop("norm", None) or own.norm, len(x0))
    on_evaluations = ("maxfun", "maxfev", *(["maxiter"] if name == "cobyla" else []))
    limit = take_limit(options, ("maxiter",), on_evaluations)
    radii = [radius for key in _RADII if (radius := options.pop(key, None)) is not None]
    prints = any([options.pop("disp", False), options.pop("verbose", False)])
    prints &= (level := options.pop("iprint", None)) is None or level > 0
    keeps_path = bool(options.pop("return_all", False))
    is_sparse = options.pop("sparse_jacobian", None) if is_trust_constr else None
    refuse(options, own.refused)
    report_unknown(options, *own.refused, *_PASSED, method=name, is_error=is_trust_constr)

    listener, is_plain = None, False
    if callback is not None:
        given = [f for f in (user.fun, user.grad, user.hessian) if f is not None]
        is_plain = is_plain_call(
            lambda: (
                [evaluate(f, x0, args) for f in given],
                values_and_violation(constraints, x0),
            ),
            (x0, args, constraints, limits, gtol, limit, radii),
        )
        progress = _progress(name, is_plain, user, args, constraints, has_bounds)
        listener = Callback(callback, progress, is_trust_constr)
    with relayed(listener, is_plain) as relay:
        run = functools.partial(
            solve,
            user.fun,
            x0,
            args,
            method=chosen,
            bounds=limits,
            radius=radii[0] if radii else None,
            iterates=keeps_path,
            callback=relay,
            grad=user.grad,
            hvp=user.hvp,
            hessian=user.hessian,
            **functions,
        )
        if own.has_other_tests:
            solution = until_either(run, gtol, limit.steps)
        else:
            solution = run(gtol=gtol, max_steps=limit.steps)

    fields = {"x": solution.x, "fun": solution.value, "jac": solution.grad}
    fields |= _curvature(name, solution, user, args, has_hess=hess is not None) | _path(solution)
    if is_trust_constr:
        fields |= trust_constr.result_fields(solution, constraints, has_bounds, is_sparse)
        fields["execution_time"] = time.perf_counter() - started if is_concrete(solution) else None
    elif functions or name in ("cobyla", "cobyqa"):
        fields["maxcv"] = solution.violation
    if name == "slsqp":
        fields["multipliers"] = slsqp_multipliers(
            solution.multipliers, len(constraints), solution.x
        )
    codes = own.codes
    if own.out_of_evaluations is not None:
        fields |= trial_counts(solution)
        codes = (
            codes._replace(max_steps=own.out_of_evaluations) if limit.is_on_evaluations else codes
        )
    result = as_result(solution, codes, **fields)
    if prints:
        announce(result)
    return result


def _progress(
    name: str,
    is_plain: bool,
    user: UserFunctions,
    args: Any,
    constraints: list[Constraint],
    has_bounds: bool,
) -> Fields:
    """The method's own fields for its callback. Only a plain call can evaluate on the host."""
    if name == "trust-constr":
        full = functools.partial(trust_constr.full_progress, user, args, constraints, has_bounds)
        return full if is_plain else trust_constr.progress
    if name == "cobyla" and is_plain:
        violation = functools.partial(values_and_violation, constraints)
        return lambda seen: _value(seen) | {"maxcv": violation(seen.x)[1]}
    return _value


def _value(seen: Snapshot) -> dict[str, Any]:
    return {"fun": seen.value}


def _curvature(
    name: str, solution: Solution, user: UserFunctions, args: Any, *, has_hess: bool
) -> dict[str, Any]:
    x, fields = solution.x, dict[str, Any](nhev=solution.stats.hvp_evals)
    is_formed = is_small(len(x), len(x))
    if name == "bfgs" and is_formed:
        fields["hess_inv"] = inverse_hessian(user, x, args)
    elif name in ("bfgs", "l-bfgs-b") and is_concrete(solution):
        fields["hess_inv"] = LazyInverse(user, x, args)
    elif name in _RETURN_HESS and has_hess and (is_formed or user.hessian is not None):
        fields["hess"] = hessian(user, x, args)
    return fields


def _path(solution: Solution) -> dict[str, Any]:
    if solution.history is None:
        return {}
    path, length = solution.history.x, solution.history.length
    return {"allvecs": list(np.array(path)[: int(length)]) if is_concrete(length) else path}


def _user_functions(
    fun: Callable[..., Any], jac: Any, hess: Any, hessp: Any, x0: Any, args: tuple[Any, ...]
) -> UserFunctions:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not {fun!r}.")
    for name, given in (("jac", jac), ("hess", hess)):
        if isinstance(given, str) and given not in ("2-point", "3-point", "cs"):
            raise ValueError(f"`{name}` must be a function or a scheme's name, not {given!r}.")

    def if_traceable(name: str, function: Any, *vectors: Any, is_matrix: bool = False) -> Any:
        if not callable(function) or isinstance(function, scipy.optimize.HessianUpdateStrategy):
            return None
        call = Call(function, is_flat=not is_matrix, is_matrix=is_matrix)
        try:
            jax.eval_shape(lambda: evaluate(call, x0, (*vectors, *args)))
        except (TypeError, ValueError):
            warn(f"`{name}` can't be traced to a JAX array, so JAX's derivative takes its place.")
            return None
        return call

    return UserFunctions(
        fun=Call(fun, 0 if jac is True else None),
        grad=Call(fun, 1, is_flat=True) if jac is True else if_traceable("jac", jac),
        hvp=if_traceable("hessp", hessp, x0),
        hessian=if_traceable("hess", hess, is_matrix=True),
        has_aux=False,
        autodiff="mixed",
    )

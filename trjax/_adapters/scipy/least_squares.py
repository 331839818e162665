"""`scipy.optimize.least_squares`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.tree_util import Partial

from ..._api.least_squares import least_squares as solve
from ..._defaults.sizes import FACTORED_ENTRIES
from ..._inputs.tracing.compiled import as_data, evaluated
from ..._loop.host.listener import Snapshot
from ..._models.fits.gauss_newton import GaussNewton
from ..._models.fits.losses import LOSSES
from ..._subproblem.krylov.steihaug import Steihaug
from .arguments import Call, as_args, as_array, as_limits, as_start, unpacked
from .callbacks import Callback, is_plain_call, relayed
from .derivatives import evaluate, jacobian, jacobian_operator
from .options import MAX_STEPS, method_in, refuse, until_either
from .results import Codes, OptimizeResult, announce, as_result, is_concrete, on_host, trial_counts

_CODES = Codes(1, 0, -3, -4, -5, -6, -1, -2)
_LOSSES = {"linear": None, **LOSSES, "arctan": jnp.arctan}
_USUAL_TOLERANCE = 1e-8


class NonfiniteStart(ValueError):
    """`curve_fit` tells it from other mistakes."""


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = _USUAL_TOLERANCE,
    xtol: float | None = _USUAL_TOLERANCE,
    gtol: float | None = _USUAL_TOLERANCE,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
) -> OptimizeResult:
    """SciPy's `least_squares`, by `trjax.least_squares`.

    Every `method` is `GaussNewton()`, and the Jacobian is JAX's whatever `jac` is. The solve goes
    to working precision, unless `gtol` is set above its default and `method` isn't "lm".

    Residuals that aren't finite at `x0` raise `ValueError`, unless the call is traced.
    `status` is 1 on success, 0 at `max_nfev`, −2 if the callback ended the solve, and otherwise
    negative. Beyond 2·10⁷ entries the result's `jac` is an operator, which a traced call lacks.
    """
    method_in(dict.fromkeys(("trf", "dogbox", "lm")), method)
    method, refused = method.lower(), {"diff_step": diff_step, "workers": workers}
    refuse(refused | {"tr_options": tr_options}, dict.fromkeys(refused) | {"tr_options": {}})
    if not callable(jac) and jac not in ("2-point", "3-point", "cs"):
        raise ValueError(f"`jac` must be a function or a scheme's name, not {jac!r}.")
    if tr_solver not in (None, "exact", "lsmr"):
        raise ValueError(f'`tr_solver` must be None, "exact" or "lsmr", not {tr_solver!r}.')
    if not callable(loss) and loss not in _LOSSES:
        raise ValueError(f"`loss` must be a function or one of {list(_LOSSES)}, not {loss!r}.")
    if x_scale != "jac" if isinstance(x_scale, str) else jnp.iscomplexobj(as_array(x_scale)):
        raise ValueError(f'`x_scale` must be "jac" or positive numbers, not {x_scale!r}.')
    if max_nfev is not None and is_concrete(max_nfev) and max_nfev < 1:
        raise ValueError(f"`max_nfev` must be None or at least 1, not {max_nfev}.")
    rho = Partial(_first_row, loss) if callable(loss) else _LOSSES[loss]
    residual, limits = Call(fun, is_flat=True), as_limits(bounds)
    x0, args = as_start(x0), as_args(unpacked(fun, args, kwargs), kwargs)
    if jnp.iscomplexobj(x0):
        raise ValueError("`x0` must be real. For complex variables call `trjax.least_squares`.")
    chosen = GaussNewton(Steihaug()) if tr_solver == "lsmr" else None
    scale = None if x_scale is None or isinstance(x_scale, str) else as_array(x_scale)
    # The `gtol` of "lm" bounds a cosine, and as a bound on the gradient could be met at the start.
    is_loose = gtol is not None and (not is_concrete(gtol) or gtol > _USUAL_TOLERANCE)
    gtol = gtol if is_loose and method != "lm" else None
    max_steps = MAX_STEPS if max_nfev is None else max_nfev - 1

    listener, is_plain = None, False
    if callback is not None:
        is_plain = is_plain_call(
            lambda: evaluate(residual, x0, args), x0, args, limits, f_scale, scale, gtol, max_steps
        )
        full = functools.partial(_cost_and_residual, residual, args)
        listener = Callback(callback, full if is_plain else _cost)
    with relayed(listener, is_plain) as relay:
        run = functools.partial(
            solve,
            residual,
            x0,
            args,
            loss=rho,
            loss_scale=1.0 if rho is None else f_scale,
            method=chosen if jac_sparsity is None else GaussNewton(sparsity=jac_sparsity),
            bounds=limits,
            scale=scale,
            callback=relay,
        )
        solution = until_either(run, gtol, max_steps)

    x, r, grad = solution.x, solution.residual, solution.grad
    if jnp.iscomplexobj(r):
        raise ValueError("`fun` must be real. For complex residuals call `trjax.least_squares`.")
    if is_concrete(r) and not np.isfinite(r).all():
        raise NonfiniteStart(f"The residuals are not finite at `x0`. {solution.message}")
    weights, active, optimality = _at_end(rho, as_data(f_scale), limits, method, x, r, grad)
    matrix: Any = None
    if r.size * x.size <= FACTORED_ENTRIES:
        matrix = on_host(weights)[:, None] * on_host(jacobian(residual, x, args))
        if jac_sparsity is not None and is_concrete(matrix):
            matrix = scipy.sparse.csr_array(np.asarray(matrix))
    elif is_concrete(solution):
        matrix = jacobian_operator(residual, x, args, weights)
    fields = {"x": x, "cost": solution.value, "fun": r, "jac": matrix, "grad": grad}
    fields |= trial_counts(solution)
    result = as_result(solution, _CODES, **fields, optimality=optimality, active_mask=active)
    if verbose:
        announce(result)
    return result


def _first_row(loss: Callable[[Array], Any], z: Array) -> Array:
    """SciPy's loss takes a vector, and returns ρ with two derivatives."""
    rows = jnp.asarray(loss(z[None]))
    if rows.ndim != 2:
        raise ValueError("For m residuals `loss` must return ρ, ρ′ and ρ″, with shape (3, m).")
    return rows[0, 0]


def _cost(seen: Snapshot) -> dict[str, Any]:
    return {"cost": seen.value}


def _cost_and_residual(residual: Call, args: Any, seen: Snapshot) -> dict[str, Any]:
    return _cost(seen) | {"fun": evaluate(residual, seen.x, args)}


@evaluated
def _at_end(
    rho: Any, f_scale: Any, limits: Any, method: str, x: Array, r: Array, grad: Array
) -> Any:
    """The weights of the Jacobian's rows, which bounds are active, and `optimality`."""
    weights, (lower, upper) = jnp.ones_like(r), limits or (-jnp.inf, jnp.inf)
    if rho is not None:
        z = (r / f_scale) ** 2
        slope, bend = jax.vmap(jax.value_and_grad(jax.grad(rho)))(z)
        weights = jnp.sqrt(jnp.maximum(slope + 2 * bend * z, jnp.finfo(r.dtype).eps))
    active = jnp.where(x <= lower, -1, jnp.where(x >= upper, 1, 0))
    # "trf" weighs each slope by the way to the bound that it leads to, and "dogbox" projects.
    room = jnp.where(grad < 0, upper - x, x - lower)
    factors = jnp.where(room < jnp.inf, room, 1) if method == "trf" else room > 0
    return weights, active, jnp.max(jnp.abs(grad) * factors).astype(grad.dtype)

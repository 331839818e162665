"""The entry point for least squares."""

import functools
from collections.abc import Callable
from typing import Any, Literal

from jax import Array
from jaxtyping import ArrayLike, PyTree

from .._constraints.interior.method import InteriorPoint
from .._inputs.functions.constraints import UserConstraints
from .._inputs.functions.losses import Loss, as_losses
from .._inputs.functions.objective import check_autodiff
from .._inputs.functions.residuals import Fit, as_mask, build_fit, rows_in_use
from .._inputs.mistakes.checks import check_switches
from .._inputs.mistakes.errors import explain_mistakes
from .._inputs.options import Call, Options, Variables, as_watch
from .._inputs.setup import set_up
from .._loop.host.listener import Snapshot
from .._loop.stored.state import State
from .._models.fits.sum_of_squares import SumOfSquares
from .._models.objective import Autodiff
from .._models.with_l1 import without_l1
from .._solve.request import Method
from .._uncertainty.covariance import of_fit
from .diagnosis import spoilt_row
from .outcome import one_more_value, solve
from .records import entry, run
from .solution import LeastSquaresSolution
from .uncertainty import Uncertainty, check_covariance


@explain_mistakes
def least_squares(
    residual: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    loss: Literal["huber", "soft_l1", "cauchy"] | Callable[[Array], Array] | Loss | PyTree = None,
    loss_scale: ArrayLike = 1.0,
    covariance: bool | Literal["absolute", "model"] = False,
    jacobian: bool = False,
    mask: PyTree | None = None,
    method: Method | InteriorPoint | None = None,
    bounds: Any = None,
    fixed: PyTree | None = None,
    l1: PyTree | None = None,
    manifold: PyTree | None = None,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
    linear_equality: tuple[Any, Any] | None = None,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    max_steps: ArrayLike = 10_000,
    radius: ArrayLike | None = None,
    scale: PyTree | None = None,
    has_aux: bool = False,
    state: State | None = None,
    line_search: bool = False,
    history: bool | int = False,
    iterates: bool = False,
    progress: bool = False,
    callback: Callable[[Snapshot], Any] | None = None,
    max_seconds: ArrayLike | None = None,
    autodiff: Autodiff = "mixed",
) -> LeastSquaresSolution:
    """Find a local minimiser of ½‖r‖², where r = `residual(x, *args)`.

    The arguments not listed here are those of `minimize`.

    Args:
        residual: It returns any pytree of real or complex arrays, or with `has_aux` a pair of that
            and `aux`.
        loss: A robust loss ρ, which makes the objective ½ Σ C²ρ(|r|²/C²). The names mean what they
            do in SciPy. A function takes the scalar |r|²/C², and returns ρ alone. A `Loss`
            acts on the norms of blocks. A prefix of the residual's tree gives each leaf its own, or
            None.
        loss_scale: C, the size of residual at which the loss starts to resist outliers.
        covariance: Whether to return the covariance and the standard errors. With True the variance
            of the data is estimated from the residual. With "absolute" it is 1, which suits a
            residual that is divided by known errors. Under a `loss`, True gives the sandwich
            estimate, and "model" Huber's multiple of (JᵀJ)⁻¹.
        jacobian: Whether to return the Jacobian of the residual at the solution.
        mask: Bools that broadcast to the residual, False for the rows to leave out. Those may be
            NaN, come back as 0, and don't count towards the degrees of freedom.
        method: The default is `GaussNewton()`, or with `l1` that of `minimize`.
        ftol: The fit also succeeds once a step gains, and has promised, less than this part of the
            value. Ceres stops so at 1e-6, and GTSAM at 1e-5. It allows no constraint functions.
        autodiff: "mixed" forms the Jacobian in forward mode if it has at least as many rows as
            columns, and else in reverse mode. "forward" and "reverse" use that mode alone.
    """
    if not callable(residual):
        raise TypeError(f"`residual` must be a function, not {residual!r}.")
    losses = as_losses(loss, loss_scale)
    if covariance not in (False, True, "absolute", "model"):
        raise ValueError(
            f'`covariance` must be False, True, "absolute" or "model", not {covariance!r}.'
        )
    check_switches(jacobian=jacobian)
    check_autodiff(autodiff)
    fit = Fit(residual, losses, has_aux, autodiff, as_mask(mask), covariance, bool(jacobian))
    watch = as_watch(history, iterates, progress, callback, max_seconds)
    options = Options(method, max_steps, radius, state, watch, gtol, line_search, ftol)
    constraints = UserConstraints(equality, inequality, linear_equality)
    call = Call(Variables(x0, bounds, scale, manifold, fixed, l1), args, options, constraints)
    return run(functools.partial(_least_squares, fit), call)


@entry
def _least_squares(fit: Fit, call: Call) -> LeastSquaresSolution:
    call = call.with_indices()
    setup = set_up(call, fit.residual, fit.has_aux)
    layout, request = setup.layout, setup.request
    objective = build_fit(fit, call.args, layout, setup.start, setup.scale)
    for loss in filter(None, objective.losses or ()):
        request = request._replace(valid=request.valid & (loss.scale > 0))
    if fit.covariance:
        check_covariance(setup)
    solution, result, problem = solve(objective, call, setup._replace(request=request))
    objective, x = without_l1(problem.objective), result.found.x
    assert isinstance(objective, SumOfSquares)
    residual, aux = objective.function(x)[1]
    fields = {**vars(solution), "aux": aux, "stats": one_more_value(solution.stats)}
    fields |= {"_row": spoilt_row(objective, x, solution.status), "residual": residual}
    covariance = standard_errors = None
    if fit.covariance:
        rows = objective.rows if fit.mask is None else rows_in_use(fit.mask, residual)
        estimate = of_fit(problem, x, result.active.constraints, rows, fit.covariance)
        fields["_uncertainty"] = Uncertainty.of(*estimate, result, call, setup)
        covariance, standard_errors, *_ = fields["_uncertainty"]
    if fit.keeps_jacobian:
        point = layout.whole.pack(solution.x)
        whole = build_fit(fit, call.args, layout.whole, point, None).in_mode(objective.autodiff)
        fields["jacobian"] = whole.jacobian(point)[1].T.astype(layout.value_dtype)
    return LeastSquaresSolution(**fields, covariance=covariance, standard_errors=standard_errors)

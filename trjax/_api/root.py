"""The entry point for systems of equations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import ArrayLike, PyTree

from .._constraints.problem import Problem
from .._inputs.functions.objective import check_autodiff
from .._inputs.functions.residuals import Fit, build_fit
from .._inputs.mistakes.checks import as_scalar, require
from .._inputs.mistakes.errors import explain_mistakes
from .._inputs.options import Call, Options, Variables, as_watch
from .._inputs.setup import set_up
from .._inputs.tracing.compiled import as_data
from .._inputs.variables.patterns import with_own_patterns
from .._linalg import tree
from .._loop.host.listener import Snapshot
from .._loop.stored.state import State
from .._manifolds.chart import with_centre
from .._models.fits.gauss_newton import GaussNewton
from .._models.fits.sum_of_squares import SumOfSquares
from .._models.objective import Autodiff
from .._models.on_chart import on_chart
from .._plan import choice
from .._solve.roots.solve import solve_root
from .diagnosis import Suspects, spoilt_row, unsolved_entries
from .outcome import one_more_value
from .records import entry, listening, reason_of, records, run
from .solution import RootSolution


@explain_mistakes
def root(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: GaussNewton | None = None,
    bounds: Any = None,
    fixed: PyTree | None = None,
    manifold: PyTree | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 10_000,
    radius: ArrayLike | None = None,
    scale: PyTree | None = None,
    has_aux: bool = False,
    state: State | None = None,
    history: bool | int = False,
    iterates: bool = False,
    progress: bool = False,
    callback: Callable[[Snapshot], Any] | None = None,
    max_seconds: ArrayLike | None = None,
    autodiff: Autodiff = "mixed",
) -> RootSolution:
    """Solve the equations `fun(x, *args) = 0`.

    Success means that the residual vanishes. A local minimum of its norm that isn't zero is
    `INFEASIBLE`. The arguments not listed here are those of `minimize`.

    Args:
        fun: It returns any pytree of real or complex arrays, usually as many numbers as `x0` has.
        method: A `GaussNewton`, for its `solver` and `sparsity`. By default a square system of up
            to 200 variables, or 1,000 if it isn't sparse, first takes damped Newton steps. If those
            fail, and for any other system, the steps are those of `least_squares`.
        tol: A bound on the max norm of the residual. By default each equation must hold to
            rounding, whatever its units.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not {fun!r}.")
    if not isinstance(method, GaussNewton | None):
        raise TypeError(f"`method` must be None or a `trjax.GaussNewton(...)`, not {method!r}.")
    require(tol, lambda v: v >= 0, "tol", "at least 0")
    check_autodiff(autodiff)
    watch = as_watch(history, iterates, progress, callback, max_seconds)
    call = Call(
        Variables(x0, bounds, scale, manifold, fixed),
        args,
        Options(method, max_steps, radius, state, watch),
    )
    fit = Fit(fun, None, has_aux, autodiff)
    return run(functools.partial(_root, fit, as_data(tol)), call)


@entry
def _root(fit: Fit, tol: Any, call: Call) -> RootSolution:
    call = call.with_indices()
    setup = set_up(call, fit.residual, fit.has_aux, is_root=True)
    layout, request, scale, box, *_ = setup
    if tol is not None:
        tol = as_scalar(tol, layout.dtype, "tol")
        request = request._replace(valid=request.valid & (tol >= 0))
    system = on_chart(build_fit(fit, call.args, layout, setup.start, scale), request.chart)
    problem = Problem(system, box, None, None)
    method = with_own_patterns(call.options.method, setup.tangent) or GaussNewton()
    assert isinstance(method, GaussNewton)
    problem, plan = choice.for_root(problem, method, request, setup.tangent)
    result = solve_root(problem, plan, listening(request, problem, layout), tol)
    status, stats, history, state = records(result, call, setup)
    system = with_centre(problem.objective, result.centre)
    assert isinstance(system, SumOfSquares)
    residual, aux = system.function(result.found.x)[1]
    x = layout.unpack(setup.point(result.found.x, result))
    row = spoilt_row(system, result.found.x, status)
    reason = reason_of(result.finding, status, has_tolerance=tol is not None)
    parts = tree.unflatten(result.finding.suspects, jax.eval_shape(system.residual, request.x))
    flags = unsolved_entries(parts, residual)
    return RootSolution(
        *(x, residual, aux, status, one_more_value(stats), history, state, row),
        reason=reason,
        _suspects=Suspects(None, {"residual": flags}),
    )

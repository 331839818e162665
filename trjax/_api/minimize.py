"""The entry point for minimisation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike, PyTree

from .._constraints.interior.method import InteriorPoint
from .._inputs.functions.constraints import UserConstraints
from .._inputs.functions.objective import UserFunctions, build_objective
from .._inputs.mistakes.errors import explain_mistakes
from .._inputs.options import Call, Options, Variables, as_watch
from .._inputs.setup import set_up
from .._loop.host.listener import Snapshot
from .._loop.stored.state import State
from .._models.objective import Autodiff
from .._solve.request import Method
from .._uncertainty.covariance import of_likelihood
from .outcome import one_more_value, solve
from .records import entry, run
from .solution import Solution
from .uncertainty import Uncertainty, check_covariance


@explain_mistakes
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: Method | InteriorPoint | None = None,
    bounds: Any = None,
    fixed: PyTree | None = None,
    l1: PyTree | None = None,
    covariance: bool = False,
    manifold: PyTree | None = None,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
    linear_equality: tuple[Any, Any] | None = None,
    gtol: ArrayLike | None = None,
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
    grad: Callable[..., Any] | None = None,
    hvp: Callable[..., Any] | None = None,
    hessian: Callable[..., Any] | None = None,
    autodiff: Autodiff = "mixed",
) -> Solution:
    """Find a local minimiser of `fun(x, *args)`.

    The call is traced and cached, and works under `jit`, `vmap`, `grad` and `jvp`. Numerical
    failure never raises: read `success` or `status`.

    Args:
        fun: The objective, written in JAX. It returns a real scalar.
        x0: The start: an array, a number, a list of numbers, or any pytree of them.
        args: Further arguments of `fun`, as a tuple or a lone value. Numbers in it are traced.
        method: The default is `Newton()`, or `InteriorPoint()` with `equality` or `inequality`.
            There a method that isn't made for constraints runs inside an `AugmentedLagrangian`, as
            does the default on a large problem with no sparsity. Where JAX has no second
            derivatives the default is `BFGS()`, or `LBFGS()` above 200 variables.
        bounds: `(lower, upper)`, whose sides are scalars, None or prefixes of `x0`'s tree, in which
            a dict may leave keys out. `{"n": (0, None)}`, SciPy's `Bounds` and its list of pairs
            work too. No point outside them is evaluated, except by `ModifiedBarrier`.
        fixed: Bools or masks, as a prefix of `x0`'s tree: True for the variables that keep their
            values in `x0`. Those leave the problem, and their `grad` and errors are 0. New values
            don't compile the call again, but a new mask does, unless it is traced.
        l1: Weights w ≥ 0, as a scalar or a prefix of `x0`'s tree, which add Σ w|x| to `fun`. Zeros
            in the solution are exact. `value` includes the term, and `grad` doesn't.
        covariance: Whether to return the inverse Hessian and the standard errors, for a `fun` that
            is a negative log-likelihood, such as χ²/2. They allow for the active constraints.
        manifold: Where the variables live: one of `trjax.manifolds`, or a prefix of `x0`'s tree of
            them and None. A leaf's leading axes hold separate points. `x0` and the result stay
            plain arrays, while steps, `gtol`, `radius` and `scale` are in tangent coordinates.
        equality: `equality(x, *args)` must be zero. It may return any pytree of real arrays.
        inequality: `inequality(x, *args)` must be at least zero.
        linear_equality: `(A, b)` for a few equations Ax = b on the flattened variables. Every
            iterate satisfies them, except with `bounds` or `InteriorPoint`, where they join
            `equality`.
        gtol: A bound on the max norm of the projected gradient, or with constraints of the KKT
            residual. By default the solve goes about as far as the dtype allows, whatever the scale
            of `fun`.
        max_steps: The limit on trial steps in this call.
        radius: The first radius. By default it comes from the curvature along the gradient.
        scale: The typical size of each variable, as a scalar or a prefix of `x0`'s tree. The
            region is ‖p / scale‖ ≤ radius.
        has_aux: Whether `fun` returns `(value, aux)`.
        state: The `state` of an earlier solution, to resume from its point. `x0` then gives only
            the structure.
        line_search: Whether to search along each step for a point that meets the Wolfe conditions,
            and let the radius follow it (Erway and Gill, section 4.4). It solves fewer subproblems,
            at up to 12 evaluations each.
        history: Whether to return a `History` of the first 1,000 steps, or how many steps it holds.
        iterates: Whether the history holds the points too. It implies `history`.
        progress: Whether to show a tqdm progress bar, which costs a host callback at each step.
        callback: It gets a `Snapshot` after each step, and ends the solve by returning True or
            raising `StopIteration`. It runs on the host, so any Python will do.
        max_seconds: The solve ends after the first step that passes this time, which leaves out
            compilation. With this, `callback` or `progress`, Ctrl-C ends a call outside `jit` too.
            Each gives the status `STOPPED`, the best point and a `state`.
        grad: `grad(x, *args)`, to use in place of automatic differentiation.
        hvp: `hvp(x, v, *args)`, the product of the Hessian with `v`. If `hessian` is given too, a
            dense solver takes that, and any other takes this.
        hessian: `hessian(x, *args)`, a matrix on the flattened variables or a result like
            `jax.hessian`'s.
        autodiff: "mixed" takes gradients in reverse mode and their derivatives in forward mode. If
            JAX can't, as with a `custom_vjp` or a `while_loop`, it finds a mode that works.
            "reverse" and "forward" use that mode alone, and a forward gradient costs n passes.
    """
    user = UserFunctions(fun, grad, hvp, hessian, has_aux, autodiff)
    user.check()
    watch = as_watch(history, iterates, progress, callback, max_seconds)
    options = Options(method, max_steps, radius, state, watch, gtol, line_search)
    constraints = UserConstraints(equality, inequality, linear_equality)
    call = Call(Variables(x0, bounds, scale, manifold, fixed, l1), args, options, constraints)
    if covariance not in (False, True):
        raise ValueError(f"`covariance` must be False or True, not {covariance!r}.")
    return run(functools.partial(_minimize, user, bool(covariance)), call, hvp, hessian)


@entry
def _minimize(user: UserFunctions, has_errors: bool, call: Call) -> Solution:
    call = call.with_indices()
    setup = set_up(call, user.fun, user.has_aux)
    objective = build_objective(user, call.args, setup.layout, setup.start, setup.scale)
    if has_errors:
        check_covariance(setup)
    solution, result, problem = solve(objective, call, setup)
    if has_errors:
        estimate = of_likelihood(problem, result.found, result.active.constraints)
        uncertainty = Uncertainty.of(*estimate, result, call, setup)
        solution = dataclasses.replace(solution, _uncertainty=uncertainty)
    if not user.has_aux:
        return solution
    return dataclasses.replace(
        solution,
        aux=objective.fun(setup.point(result.found.x, result))[1],
        stats=one_more_value(solution.stats),
    )

"""The entry point for minimisation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PyTree

from .._implicit.linear import frozen
from .._implicit.minimizer import differentiable_minimizer
from .._linalg import tree
from .._linalg.tree import Vector
from .._loop.loop import Limits, Loop, Run
from .._loop.state import State
from .._models.base import AbstractMethod
from .._models.newton import Newton
from .._models.objective import Autodiff
from .._status import Status
from .autodiff_errors import explain_autodiff_errors
from .checks import as_scalar, require
from .compiled import as_data, compiled
from .layout import Layout
from .preconditioning import bind_preconditioner
from .solution import Solution
from .user_functions import UserFunctions, build_objective


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: AbstractMethod | None = None,
    gtol: ArrayLike | None = None,
    max_steps: ArrayLike = 10_000,
    radius: ArrayLike | None = None,
    scale: PyTree | None = None,
    has_aux: bool = False,
    state: State | None = None,
    line_search: bool = False,
    grad: Callable[..., Any] | None = None,
    hvp: Callable[..., Any] | None = None,
    hessian: Callable[..., Any] | None = None,
    autodiff: Autodiff = "mixed",
) -> Solution:
    """Find a local minimiser of `fun(x, *args)`.

    The call is compiled and cached, and works under `jit`, `vmap`, `grad` and `jvp`. Numerical
    failure never raises: read `success` or `status`.

    Args:
        fun: The objective, written in JAX. It returns a real scalar.
        x0: The start: an array, a number, a list of numbers, or any pytree of them.
        args: Further arguments of `fun`, as a tuple or a lone value. Numbers in it are traced.
        method: The default is `Newton()`.
        gtol: A bound on the max norm of the gradient. By default the solve goes about as far as
            the dtype allows, whatever the scale of `fun`.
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
        grad: `grad(x, *args)`, to use in place of automatic differentiation.
        hvp: `hvp(x, v, *args)`, the product of the Hessian with `v`.
        hessian: `hessian(x, *args)`, a matrix on the flattened variables or a result like
            `jax.hessian`'s.
        autodiff: "mixed" takes gradients in reverse mode and their derivatives in forward mode.
            An objective that holds a `custom_vjp` needs "reverse", and one that holds a
            `while_loop` needs "forward", whose gradient costs n passes.
    """
    user = UserFunctions(fun, grad, hvp, hessian, has_aux, autodiff)
    user.check()
    if method is not None and not isinstance(method, AbstractMethod):
        raise TypeError(
            f"`method` must be a method object, such as `trjax.Newton()`, not {method!r}."
        )
    require(gtol, lambda v: v >= 0, "gtol", "at least 0")
    require(max_steps, lambda v: v >= 0, "max_steps", "at least 0")
    require(radius, lambda v: v > 0, "radius", "positive")
    require(scale, lambda v: (v > 0) & (v < np.inf), "scale", "positive and finite")
    if isinstance(max_steps, int):
        max_steps = min(max_steps, _MOST_STEPS)
    args = args if type(args) is tuple else (args,)
    with explain_autodiff_errors():
        return _minimize(
            user, method, line_search, state, *as_data((x0, args, gtol, max_steps, radius, scale))
        )


_MOST_STEPS = 2**30


@compiled
def _minimize(
    user: UserFunctions,
    method: AbstractMethod | None,
    line_search: bool,
    state: State | None,
    x0: Any,
    args: tuple[Any, ...],
    gtol: Array | None,
    max_steps: Array,
    radius: Array | None,
    scale: Any,
) -> Solution:
    layout = Layout(x0, "x0")
    x = layout.pack(x0)
    valid = max_steps >= 0
    max_steps = as_scalar(jnp.minimum(max_steps, _MOST_STEPS), jnp.int32, "max_steps")
    if gtol is not None:
        gtol = as_scalar(gtol, layout.dtype, "gtol")
        valid &= gtol >= 0
    if radius is not None:
        radius = as_scalar(radius, layout.dtype, "radius")
        valid &= radius > 0
        radius = jnp.minimum(radius, jnp.finfo(layout.dtype).max ** 0.5)
    if scale is not None:
        scale = layout.broadcast(scale, "scale")
        valid &= tree.all_of(lambda s: (s > 0) & (s < jnp.inf), scale)

    objective = build_objective(user, args, layout, x, frozen(scale))
    method = Newton() if method is None else method
    solver = method.choose_solver(objective, x)
    solver = bind_preconditioner(solver, layout, x, objective.scale, method.hessian_pattern())
    loop = frozen(Loop(objective, method, solver, Limits(gtol, max_steps), line_search))
    run = loop.finish(_begin(loop, *frozen((x, state, radius)), valid))

    success = run.status == int(Status.CONVERGED)
    point = differentiable_minimizer(objective, run.point, success)
    return Solution(
        x=layout.unpack(point.x),
        value=point.value.astype(layout.value_dtype),
        grad=layout.unpack(point.grad, conjugate=True, keep_rest=False),
        aux=objective.fun(point.x)[1] if user.has_aux else None,
        multipliers=None,
        status=run.status,
        stats=run.spend(value_evals=int(user.has_aux)).stats(),
        state=run.state(),
    )


def _begin(loop: Loop, x: Vector, state: State | None, radius: Array | None, valid: Array) -> Run:
    if state is None:
        return loop.start(x, radius, valid)
    expected = jax.eval_shape(lambda: loop.start(x, radius, valid).state())
    if _signature(state) != _signature(expected):
        raise ValueError(
            "`state` doesn't fit this call. Pass the `state` of a solution that had the same "
            "`method`, and an `x0` of the same structure, shapes and dtype."
        )
    return loop.resume(state, radius, valid)


def _signature(value: Any) -> Any:
    leaves, structure = jax.tree.flatten(value)
    return structure, [(getattr(x, "shape", None), getattr(x, "dtype", None)) for x in leaves]

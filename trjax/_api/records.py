"""What every solve does first and last: telling the host, and putting its records in order."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._constraints.problem import Problem
from .._implicit.linear import frozen
from .._inputs.mistakes.errors import in_any_reading
from .._inputs.options import Options
from .._inputs.tracing.compiled import at_full_precision, compiled
from .._inputs.variables.layout import Layout
from .._linalg import tree, varying
from .._linalg.control import count, when
from .._linalg.tree import Vector
from .._loop.host.interrupts import waiting
from .._loop.progress import mark_spoilt_row
from .._loop.state import State, Stats
from .._loop.watch import MOST_STEPS, History
from .._models.fits.sum_of_squares import SumOfSquares
from .._models.objective import AbstractObjective
from .._results.status import Status
from .._solve.request import Request, Result

T = TypeVar("T")


def entry(solve: Callable[..., T]) -> Callable[..., T]:
    """For a solve whose last argument is its `Options`."""

    def has_time_limit(*args: Any) -> bool:
        listener = args[-1].watch.listener
        return listener is not None and listener.max_seconds is not None

    # The limit is meant for compiled steps, and leaves compilation out.
    return compiled(at_full_precision(solve), at_once=has_time_limit)


def run(solve: Callable[[Options], T], options: Options, *second_derivatives: Any) -> T:
    """Check the options and call the solve."""

    def read(x0: Any, args: Any) -> T:
        return solve(options._replace(x0=x0, args=args).checked(*second_derivatives))

    listener = options.watch.listener
    if listener is None:
        return in_any_reading(read, options.x0, options.args)
    with waiting() as ticket:
        listener = listener._replace(ticket=np.int32(ticket))
        options = options._replace(watch=options.watch._replace(listener=listener))
        return jax.block_until_ready(in_any_reading(read, options.x0, options.args))


def listening(request: Request, problem: Problem, layout: Layout) -> Request:
    listener = request.watch.listener
    if listener is None:
        return request

    def to_user(x: Vector) -> Any:
        return frozen(layout.unpack(tree.unflatten(tree.flatten(x), request.x)))

    listener = listener.begin(frozen((request, problem)), to_user)
    return request._replace(watch=request.watch._replace(listener=listener))


def records(
    result: Result, objective: AbstractObjective, options: Options, layout: Layout
) -> tuple[Array, Stats, History | None, State]:
    status, stats, history, state = (
        result.status,
        Stats(*result.counts),
        result.history,
        result.state,
    )
    options.watch.end(status)
    if options.watch.listener is not None:
        is_stopped = (stats.steps >= MOST_STEPS) & (status == int(Status.MAX_STEPS))
        status = options.watch.listener.end(jnp.where(is_stopped, int(Status.STOPPED), status))
        stats = dataclasses.replace(stats, steps=stats.steps % MOST_STEPS)
    if history is not None and history.x is not None:
        iterates = jax.vmap(lambda x: layout.unpack(x, keep_rest=False))(history.x)
        history = dataclasses.replace(history, x=iterates)
    if isinstance(objective, SumOfSquares) and objective.autodiff != "reverse":
        find = functools.partial(_spoilt_row, *frozen((objective, result.found.x)))
        row = when(status == int(Status.NONFINITE), find, count(-1))
        state = dataclasses.replace(state, progress=mark_spoilt_row(state.progress, row))
    return status, stats, *options.alarms.quiet((history, state))


def _spoilt_row(objective: SumOfSquares, x: Vector, _: Array) -> Array:
    """The first entry of the residual whose derivative isn't finite, or −1."""
    slopes = jax.jvp(objective.residual, (x,), (varying.like(x, tree.full_like(x, 1)),))[1]
    is_spoilt = ~jnp.isfinite(tree.flatten([jnp.sum(leaf, axis=0) for leaf in slopes]))
    return count(jnp.where(jnp.any(is_spoilt), jnp.argmax(is_spoilt), -1))

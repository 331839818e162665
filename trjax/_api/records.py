"""What every solve does first and last: telling the host, and putting its records in order."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._constraints.problem import Problem
from .._implicit.linear import frozen
from .._inputs.mistakes.errors import in_any_reading
from .._inputs.options import Call
from .._inputs.setup import Setup
from .._inputs.tracing.compiled import at_full_precision, compiled
from .._inputs.variables.layout import Layout
from .._linalg import tree
from .._linalg.tree import Vector
from .._loop.host.interrupts import waiting
from .._loop.stored.charted import wrap
from .._loop.stored.state import State
from .._loop.watch import History, Stats
from .._manifolds.chart import with_centre
from .._results.reason import Finding, Reason
from .._results.status import Status, first_status
from .._solve.request import Request, Result

T = TypeVar("T")


def entry(solve: Callable[..., T]) -> Callable[..., T]:
    """For a solve whose last argument is its `Call`."""

    def has_time_limit(*args: Any) -> bool:
        listener = args[-1].options.watch.listener
        return listener is not None and listener.max_seconds is not None

    # The limit is meant for compiled steps, and leaves compilation out.
    return compiled(at_full_precision(solve), at_once=has_time_limit)


def run(solve: Callable[[Call], T], call: Call, *second_derivatives: Any) -> T:
    """Check the call, and make it."""

    def read(x0: Any, args: Any) -> T:
        variables = call.variables._replace(x0=x0)
        return solve(call._replace(variables=variables, args=args).checked(*second_derivatives))

    watch = call.options.watch
    if watch.listener is None:
        return in_any_reading(read, call.variables.x0, call.args)
    with waiting() as ticket:
        watch = watch._replace(listener=watch.listener._replace(ticket=np.int32(ticket)))
        call = call._replace(options=call.options._replace(watch=watch))
        return jax.block_until_ready(in_any_reading(read, call.variables.x0, call.args))


def listening(request: Request, problem: Problem, layout: Layout) -> Request:
    listener = request.watch.listener
    if listener is None:
        return request

    def to_user(x: Vector) -> Any:
        return frozen(layout.unpack(tree.unflatten(tree.flatten(x), request.given or request.x)))

    listener = listener.begin(frozen((request, problem)), to_user)
    return request._replace(watch=request.watch._replace(listener=listener))


def reason_of(finding: Finding, status: Array, *, has_tolerance: bool) -> Array:
    """With a tolerance no other test is made, but for that of a gradient which the user gave."""
    reason = finding.reason_for(status)
    if not has_tolerance:
        return reason
    return first_status(
        (status == int(Status.CONVERGED), Reason.WITHIN_TOLERANCE),
        (reason == Reason.WRONG_GRADIENT, Reason.WRONG_GRADIENT),
        (status == int(Status.STALLED), Reason.TOLERANCE_TOO_TIGHT),
        otherwise=reason,
    )


def records(result: Result, call: Call, setup: Setup) -> tuple[Array, Stats, History | None, State]:
    layout, state = setup.layout, result.state
    if setup.request.chart is not None:
        chart = frozen(with_centre(setup.request.chart, result.centre))
        point = frozen(setup.point(state.x, result))
        state = wrap(state, chart.centre_of(point), point)
    status, (_, history, is_stopped), watch = result.status, result.log, call.options.watch
    watch.end(status)
    if watch.listener is not None and is_stopped is not None:
        is_stopped &= status == int(Status.MAX_STEPS)
        status = watch.listener.end(jnp.where(is_stopped, int(Status.STOPPED), status))
    if history is not None and history.x is not None:
        iterates = jax.vmap(lambda x: layout.unpack(x, keep_rest=False))(history.x)
        history = dataclasses.replace(history, x=iterates)
    return status, result.log.stats, *call.alarms.quiet((history, state))

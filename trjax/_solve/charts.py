"""A solve on manifolds whose chart can't follow each step.

The constrained methods and `root` compare points from far apart in their course, so those must
share a chart. Its angles are bounded. If the solve ends far from the centre, it starts again in a
chart around that end.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._constraints.problem import Problem
from .._linalg import loops, tree
from .._linalg.control import count
from .._linalg.tree import Vector
from .._loop.stored.state import BLANK_VERSION
from .._loop.watch import Log
from .._manifolds.chart import Centre, with_centre
from .._results.status import Status, first_status
from .request import Request, Result

T = TypeVar("T")

_MOST_CHARTS = 50
"""A few lead round any closed set. A solve that needs more is running off."""


class _Start(NamedTuple):
    centre: Centre
    x: Vector
    log: Log
    number: Array


def in_charts(
    solve: Callable[[Problem, Request], tuple[Result, T]], problem: Problem, request: Request
) -> tuple[Result, T]:
    chart, state, rest = request.chart, request.state, []
    if chart is None:
        return solve(problem, request)

    @jax.jit
    def advance(start: _Start) -> tuple[_Start, Array, Any]:
        here = with_centre(chart, start.centre)
        version = state and jnp.where(start.number == 0, state.version, BLANK_VERSION)
        own = request._replace(
            x=start.x,
            state=state and dataclasses.replace(state, version=version),
            watch=request.watch._replace(chart=here, earlier=start.log),
        )
        result, extra = solve(with_centre(problem, start.centre), own)
        is_cut_short = result.status == int(Status.MAX_STEPS)
        goes_on = here.has_strayed(result.found.x) & request.valid & ~is_cut_short
        is_last = start.number + 1 >= _MOST_CHARTS
        status = first_status((goes_on, Status.STALLED), otherwise=result.status)
        result = result._replace(centre=start.centre, status=status)
        arrays, others = eqx.partition((result, extra), eqx.is_array)
        rest.append(others)
        moved, x = here.moved(result.found.x)
        return _Start(moved.centre, x, result.log, start.number + 1), goes_on & ~is_last, arrays

    first = _Start(chart.centre, request.x, request.watch.empty_log(request.x), count())
    blank = tree.zeros_like(jax.eval_shape(advance, first)[2])
    last = loops.while_loop(
        lambda carry: carry[1], lambda carry: advance(carry[0]), (first, jnp.ones((), bool), blank)
    )
    return eqx.combine(last[2], rest[0])

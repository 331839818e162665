"""A whole solve: the loop, started afresh wherever its end shows that there is more to do.

That is so where the optimality test has found a lower point, and where a residual has shrunk so far
that its squares need another unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.control import count, when
from .._results.status import MOVED, RUNNING, Status
from .loop import Limits, Loop, Origin
from .review.verdict import MAX_DESCENTS
from .state import Run


class _Passes(NamedTuple):
    run: Run
    extent: Array
    unit: Array | None
    number: Array


def in_unit(loop: Loop, unit: Array | None) -> Loop:
    """The loop on the objective in another unit. Its tolerance means what it did."""
    if unit is None:
        return loop
    objective, (gtol, max_steps) = loop.objective.in_unit(unit), loop.limits
    gtol = None if gtol is None else objective.from_user(gtol)
    return loop._replace(objective=objective, limits=Limits(gtol, max_steps))


def solve(loop: Loop, run: Run, unit: Array | None) -> tuple[Run, Array | None]:
    """`run` is in the given unit, and the result in the one returned. `loop` is in the user's."""
    if unit is None and loop.limits.gtol is not None:
        return loop.finish(run), None
    start = run.point.x

    def advance(last: _Passes) -> _Passes:
        may_restart = last.number < MAX_DESCENTS
        origin = Origin(start, last.extent, last.number)
        run, unit = in_unit(loop, last.unit).finish(last.run, origin=origin), last.unit
        extent = jnp.maximum(last.extent, run.progress.extent)
        restarts = run.status == MOVED
        if unit is not None:
            has_ended = (run.status == int(Status.CONVERGED)) | (run.status == int(Status.STALLED))
            is_faint = run.point.value * loop.objective.eps**2 < jnp.finfo(unit.dtype).tiny
            is_due = is_faint & (restarts | (has_ended & may_restart))
            unit = when(is_due, lambda unit: loop.objective.fitting_unit(run.point.x, unit), unit)
            restarts |= unit != last.unit
            first_value = jnp.where(unit == last.unit, run.progress.first_value, 0)
            run = run._replace(progress=run.progress._replace(first_value=first_value))
        return _Passes(
            when(restarts, in_unit(loop, unit).restart, run), extent, unit, last.number + restarts
        )

    last = lax.while_loop(
        lambda last: last.run.status == RUNNING,
        advance,
        _Passes(run, run.progress.extent, unit, count()),
    )
    return last.run, last.unit

"""From a quadratic program's first steps to the end of its solve, or to a general pass."""

import jax.numpy as jnp
from jax import Array

from ...._linalg import tree
from ...._linalg.lanes import in_chunks
from ...._linalg.precision import FINE, ROUNDING
from ...._loop.loop import search
from ...._loop.watch import Row
from ...._results.status import RUNNING, Status, first_status
from ..passes import InteriorStages, Passes, Start
from .quadratic import Quadratic
from .search import ABANDONED, SOLVED, Convex, ConvexSearch

_LANES = 16
"""Of the few in a batch that need a general pass, so many run at a time."""


def solve_quadratic(
    stages: InteriorStages, passes: Passes, convex: Convex, valid: Array
) -> tuple[Passes, Convex]:
    program, form, (gtol, max_steps, _), watch = stages
    start, log = passes.start, passes.run.log
    qp, is_open = Quadratic.of(program, form, start.x), ~convex.is_over & valid
    is_open &= qp.is_convex & jnp.isfinite(jnp.sum(0 * start.x) + jnp.sum(qp.grad) + jnp.sum(qp.c))
    if watch.is_on:
        _, value, grad, _ = program.objective.first_order(start.x)
        row = Row.at(start.x, *program.objective.to_user((value, tree.max_abs(grad))))
        log = watch.note(log, row, is_open & log.is_empty)
    convex = convex.started(qp, start.x, start.multipliers, start.polishes)
    convex = convex._replace(
        job=jnp.where(is_open, convex.job, ABANDONED),
        log=log.evaluated(2 * is_open).spend(hvp_evals=is_open * form.products),
    )
    convex = search(ConvexSearch(qp, form, max_steps, watch), convex)

    x, y = convex.point(qp)
    best, c, is_inflated = qp.judge(x, y)
    errors, is_found = best.errors, is_open & (convex.job == SOLVED)
    if gtol is None:
        is_exact = (errors.relative <= program.eps**ROUNDING) & (errors.gap <= program.eps**FINE)
        is_proven = is_found & ~is_inflated & is_exact & qp.is_definite
        # A singular H may hide a valley.
        is_claimed = is_found & ~is_inflated & errors.are_small(program.eps) & ~qp.is_definite
    else:
        is_proven, is_claimed = is_found & (errors.residual <= gtol), jnp.zeros((), bool)
    status = first_status(
        (is_proven, Status.CONVERGED), (~convex.is_over, Status.MAX_STEPS), otherwise=RUNNING
    )
    is_settled = is_proven | is_claimed
    run = stages.new_run(start.in_units(qp.units, jnp.ones_like(x)), best.point, c, convex.log)
    run = run._replace(
        best=best,
        opening=run.opening._replace(is_due=~is_settled),
        ending=run.ending._replace(is_proven=is_proven),
        status=status,
    )
    found = Start.cold(program, x).warm(errors.multipliers, None)
    passes = passes._replace(
        run=tree.where(is_settled | ~convex.is_over, run, passes.run._replace(log=convex.log)),
        start=tree.where(is_found, found, start),
        is_starting=passes.is_starting & ~is_settled,
        has_begun=passes.has_begun | is_settled,
        is_claimed=is_claimed,
    )
    return in_chunks(status == RUNNING, lambda p: stages.solve(p, valid), passes, _LANES), convex

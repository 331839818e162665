"""The review of a trust-region run, which decides its status or moves it to a lower point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._defaults.sizes import SWEEP_SIZE
from ..._linalg import tree
from ..._linalg.control import count
from ..._linalg.tree import Vector
from ..._results.reason import Finding, Reason
from ..._results.status import RUNNING, Status, first_status
from ..records import first_size
from ..run import Run
from ..trust_region import TrustRegion
from .by_chords.verdict import review_by_chords
from .by_model.verdict import review_by_model
from .records import MAX_DESCENTS, Past
from .site import Site


class Origin(NamedTuple):
    """What the review needs to know of the whole solve."""

    x: Vector
    extent: Array
    """The size of the largest iterate before the last move."""
    descents: Array
    """The moves that reviews have made."""


def needs_review(run: Run) -> Array:
    return (run.status == int(Status.STALLED)) | (run.status == RUNNING)


def site_of(method: TrustRegion, run: Run, earlier_extent: Array) -> Site:
    objective, extent = method.objective, jnp.maximum(earlier_extent, run.records.extent)
    domain = method.domain.near(objective, run.point.x, run.caution, extent)
    return Site.at(objective, domain, run.point, extent, objective.magnitude(run.point))


def review_run(method: TrustRegion, run: Run, origin: Origin) -> tuple[Run, Array, Finding]:
    """The run with its status, whether it has moved, and why not. If it has, it is `RUNNING`."""
    objective, records, stats = method.objective, run.records, run.log.stats
    has_ended, is_paused = run.status == int(Status.STALLED), run.status == RUNNING
    site = site_of(method, run, origin.extent)
    effort = stats.grad_evals + stats.hvp_evals
    descents = origin.descents
    if not method.plan.stopping.follows_descents:
        descents = jnp.where(descents > 0, MAX_DESCENTS, 0)
    past = Past(origin.x, effort, descents, records.first_value, has_ended)
    review = review_by_model if method.plan.has_exact_model else review_by_chords
    # A survey of many variables costs too much for a solve that is only slow.
    found = review(site, past, has_ended | (is_paused & (tree.size(origin.x) <= SWEEP_SIZE)))

    if not method.domain.is_whole:
        is_at_pole = method.domain.is_at_pole(
            run.point, run.point.grad, first_size(records), objective.eps
        )
        pole = Finding.along(count(Reason.POLE), run.point.grad)
        found = found._replace(finding=tree.where(found.passed & is_at_pole, pole, found.finding))
    runs_off = found.runs_off | (has_ended & run.has_run_off)
    moves = found.has_descent & method.has_steps(run) & ~runs_off
    status = first_status(
        (runs_off, Status.STALLED),
        (found.passed, Status.CONVERGED),
        (moves, RUNNING),
        (found.has_descent, Status.MAX_STEPS),
        otherwise=run.status,
    )
    point = tree.where(moves, found.point._replace(local=run.point.local), run.point)
    grad_norm, slope = site.domain.grad_norms(objective, point)
    records = records._replace(age=records.age + is_paused)
    afresh = records._replace(
        value=point.value,
        slope=slope,
        radius=jnp.zeros_like(slope),
        idle=count(),
        extent=tree.max_abs(objective.in_model_units(point.x)),
        # Beside a new first value this one hasn't vanished, and the loop would creep again.
        first_value=jnp.where(found.is_faint | is_paused, records.first_value, point.value),
    )
    run = run._replace(
        point=point,
        grad_norm=grad_norm,
        slope=slope,
        radius=jnp.where(moves & has_ended, 0, run.radius),
        records=tree.where(moves, afresh, records),
        accepted=run.accepted | moves,
        has_run_off=runs_off,
        log=run.log.spend(steps=moves, hvp_evals=found.products).evaluated(found.evaluations),
        status=status,
    )
    reason = jnp.where(runs_off & ~found.runs_off, Reason.RAN_OFF, found.finding.reason)
    return run, moves, found.finding._replace(reason=reason)

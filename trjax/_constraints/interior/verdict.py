"""Whether a step ends the pass, and with which status. A success may still need an audit."""

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.precision import COARSE, FINE, HALF, ROUGH, ROUNDING
from ..._loop.records import is_unbounded
from ..._results.status import RUNNING, Status, first_status
from . import barrier, evidence, restoration
from .iterate import POLISH, RESTORATION, Run
from .newton.shift import slight
from .trial import Step, Trial

_RECORD = 0.9
"""The factor on the score that counts as a record."""
_AIMLESS = 300
"""So many tries without a record end the pass."""


def with_records(run: Run, step: Step, trial: Trial, accepted: Array, tries: Array) -> Run:
    """A record is a lower score, a lower value that is about feasible, or a restoration's gain."""
    program, records, (x, value, _, _) = step.model.program, run.records, trial.iterate.point
    errors, eps = trial.iterate.errors, program.eps
    is_closer = accepted & ~(errors.score >= _RECORD * run.stagnation.best_score)
    is_lower = accepted & (value < records.value - eps**HALF * jnp.abs(value))
    is_lower &= errors.violation <= eps**ROUGH
    has_restored = accepted & (step.run.phase == RESTORATION) & barrier.has_gained(step, trial)
    size = tree.max_abs(program.objective.in_model_units(x))
    records = records._replace(
        value=jnp.where(is_closer | is_lower, value, records.value),
        idle=jnp.where(is_closer | is_lower | has_restored, 0, records.idle + tries),
        age=records.age + tries,
        extent=jnp.maximum(records.extent, jnp.where(accepted, size, 0)),
    )
    best_score = jnp.where(is_closer, errors.score, run.stagnation.best_score)
    return run._replace(records=records, stagnation=run.stagnation._replace(best_score=best_score))


def status_after(run: Run, step: Step, trial: Trial, accepted: Array, gtol: Array | None) -> Array:
    """`run` is the one after the step. `CONVERGED` and `UNBOUNDED` hold at the trial point."""
    program, phase, old = step.model.program, step.run.phase, step.run.iterate.errors
    (_, value, grad, _), errors, eps = trial.iterate.point, trial.iterate.errors, program.eps
    is_usable = step.shifted.is_convex & jnp.isfinite(errors.score) & (phase != RESTORATION)
    is_usable &= step.shifted.concavity <= 2 * slight(errors, eps)
    # The first step of a polish is still the barrier's, and is no Newton step on the active set.
    is_newton = (phase == POLISH) | (step.aim.polishes & ~jnp.any(program.is_side()))
    if gtol is None:
        is_solved = is_newton & (trial.length <= eps**COARSE) & (errors.gap <= eps**FINE)
        is_solved &= errors.relative <= eps**ROUNDING
        was_close = old.are_small(eps)
    else:
        is_solved = (errors.residual <= gtol) & (accepted | step.aim.polishes)
        was_close = old.relative <= eps**ROUNDING
    # Newton's step on the right set gains nothing more, so rounding has ended the solve.
    is_same_set = jnp.all(trial.iterate.is_active == step.aim.is_active)
    is_spent = is_usable & is_newton & is_same_set & ~accepted & was_close

    slope = tree.max_abs(program.objective.rescale(grad))
    is_idle = (run.stagnation.idle >= restoration.PATIENCE) | (run.records.idle >= _AIMLESS)
    is_low = accepted & is_unbounded(run.records, value, slope, eps)
    is_low |= (errors.score <= eps**ROUGH) & evidence.is_on_ray(step, trial)
    is_low &= errors.violation <= eps**ROUGH
    is_lost = run.records.extent * eps**2 > jnp.maximum(run.records.first_length, run.units.length)
    is_least_violation = restoration.is_at_minimum(step, trial) & trial.is_finite
    return first_status(
        (is_solved & is_usable, Status.CONVERGED),
        (is_low, Status.UNBOUNDED),
        (is_least_violation & (old.violation > eps**HALF), Status.INFEASIBLE),
        (is_spent | is_idle | is_lost | is_least_violation, Status.STALLED),
        otherwise=RUNNING,
    )

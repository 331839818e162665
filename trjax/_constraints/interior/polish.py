"""The polish: Newton's steps on the active set alone, which give the solution to the last digit.

Its first step is the barrier's own, aimed at μ = 0. Each is taken whole or not at all, and if one
is refused, the barrier goes on from where it had left off.
"""

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.control import count
from ..._linalg.precision import FINE
from .iterate import BARRIER, POLISH, Polish, Run, complementarity
from .newton.directions import Aim, Direction
from .newton.model import Model
from .newton.shift import Shifted
from .trial import Step, Trial

RETRY = 0.01
"""The factor by which μ or the error must fall before each try at a polish."""
_CLEAR = 0.1
"""The predictor shows the active set once it leaves each slack within this of all or nothing."""
_FIRST_ERROR, _FIRST_ERROR_IF_WARM = 0.1, 10
"""The most that the first step may leave, after the barrier and from a warm start."""
_CONTRACTION = 0.7
"""Later steps must cut the error by this factor."""
_SWAPS = 3
"""So many steps are excused from that if they change the active set, as a warm start's must."""


def first_aim(shifted: Shifted, run: Run) -> Aim:
    """Before any predictor. With no sides there is none, and a small error starts the polish."""
    is_polish, iterate = run.phase == POLISH, run.iterate
    is_due = (iterate.errors.relative <= run.polish.next_error) & _may_begin(shifted, run)
    return Aim(run.mu, 0 * iterate.slacks, is_polish | is_due, is_polish & iterate.is_active)


def if_due(model: Model, shifted: Shifted, run: Run, aim: Aim, predictor: Direction) -> Aim:
    """The barrier's aim, or that of a polish on the active set that the predictor shows."""
    program, iterate = model.program, run.iterate
    is_side, mean = program.is_side(), complementarity(program, iterate)
    fall = -predictor.slacks / iterate.slacks
    is_clear = tree.max_abs(is_side * jnp.minimum(jnp.abs(fall), jnp.abs(1 - fall))) < _CLEAR
    # Without strict complementarity it never becomes clear.
    is_due = (mean <= run.polish.next_mu) & (is_clear | (mean < program.eps**FINE))
    polishes = aim.polishes | (is_due & _may_begin(shifted, run))
    return Aim(
        mu=jnp.where(polishes, run.mu, aim.mu),
        correction=jnp.where(polishes, 0, aim.correction),
        polishes=polishes,
        # Tapia's indicator: a side is active if its slack falls faster than its dual.
        is_active=is_side & (fall > -predictor.duals / tree.nonzero(iterate.duals)),
    )


def accepts(step: Step, trial: Trial) -> Array:
    polish, old, new = step.run.polish, step.run.iterate.errors.scaled, trial.iterate.errors.scaled
    is_small = new < jnp.where(polish.has_fallback, _FIRST_ERROR, _FIRST_ERROR_IF_WARM)
    swaps = jnp.any(trial.iterate.is_active != step.aim.is_active) & (polish.steps < _SWAPS)
    return (is_small & ((polish.steps == 0) | swaps)) | (
        (polish.steps > 0) & (new < _CONTRACTION * old)
    )


def after_step(step: Step, trial: Trial, accepted: Array) -> Run:
    run, old = step.run, step.run.polish
    begun = Polish(
        steps=count(),
        next_mu=RETRY * complementarity(step.model.program, run.iterate),
        next_error=jnp.minimum(RETRY * run.iterate.errors.relative, old.next_error),
        fallback=run.iterate,
        has_fallback=old.has_fallback,
    )
    polish = tree.where(run.phase == POLISH, old, begun)
    refused = tree.where(polish.has_fallback, polish.fallback, run.iterate)
    return run._replace(
        iterate=tree.where(accepted, trial.iterate, refused),
        phase=jnp.where(accepted, count(POLISH), BARRIER),
        polish=polish._replace(steps=jnp.where(accepted, polish.steps + 1, 0)),
    )


def _may_begin(shifted: Shifted, run: Run) -> Array:
    return (run.phase == BARRIER) & shifted.is_convex

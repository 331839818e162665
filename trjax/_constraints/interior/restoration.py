"""The restoration: where the barrier can't lower the violation, it is minimised alone.

Its objective is ‖r‖²/2ρ − μ Σ log s. With ρ added to D and the objective's terms left out, the
barrier's Newton system is that of this function, so both phases take the same kind of step.
"""

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.control import count
from ..._linalg.precision import COARSE, FINE
from .iterate import BARRIER, RESTORATION, Restoration, Run, residual, violation
from .program import Program
from .trial import Step, Trial

PATIENCE = 8
"""So many crawling steps call for a restoration, as do half as many idle ones."""


def switches(step: Step, trial: Trial, accepted: Array, run: Run) -> Array:
    """Whether `run`, which is the one after this step, enters a restoration or leaves it."""
    idle, crawl, *_ = run.stagnation
    is_stuck = ~accepted | (crawl >= PATIENCE) | (2 * idle >= PATIENCE)
    is_feasible = step.run.iterate.errors.violation <= step.model.program.eps**COARSE
    is_restored = accepted & (trial.violation <= run.restoration.goal)
    return jnp.where(run.phase == RESTORATION, is_restored, is_stuck & ~is_feasible)


def switched(program: Program, run: Run) -> Run:
    """Either way the multipliers start afresh, with the duals that μ implies."""
    iterate, leaves, is_side = run.iterate, run.phase == RESTORATION, program.is_side()
    r = residual(program, run.units, iterate, run.mu)
    softness = tree.nonzero(tree.max_abs(r))
    # The barrier terms together weigh a tenth of the squares.
    gentle = 0.1 * tree.dot(r, r / softness) / program.number_of_sides(r) * jnp.any(is_side)
    mu = jnp.where(leaves, jnp.maximum(run.mu, run.restoration.barrier_mu), gentle)
    duals = jnp.where(is_side, mu / iterate.slacks, 0)
    region = run.region._replace(
        radius=jnp.maximum(run.region.radius, run.units.length),
        shift=jnp.zeros_like(mu),
        was_binding=jnp.ones((), bool),
    )
    return run._replace(
        iterate=iterate._replace(duals=duals, y=program.on_rows(duals)),
        phase=jnp.where(leaves, count(BARRIER), RESTORATION),
        mu=mu,
        region=region,
        restoration=Restoration(softness, 0.5 * jnp.minimum(violation(r), run.funnel), run.mu),
        stagnation=run.stagnation._replace(idle=count(), crawl=count()),
    )


def is_at_minimum(step: Step, trial: Trial) -> Array:
    """Whether the step promises next to nothing of ‖r‖², and λ isn't what held it back."""
    run, model, shifted, aim, direction, r = step
    eps, squares = model.program.eps, tree.dot(r, r) / run.restoration.softness
    promised = jnp.abs(direction.slope) + aim.mu * len(direction.slacks)
    held_back = shifted.factored.shift * tree.max_abs(direction.x / model.yardsticks.gradient)
    is_level = (promised <= eps**FINE * squares + trial.noise) & (held_back <= eps**COARSE)
    return (run.phase == RESTORATION) & shifted.is_convex & is_level & jnp.isfinite(squares)

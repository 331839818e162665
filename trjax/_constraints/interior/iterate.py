"""What a pass of the interior method carries from one step to the next.

Unless a field says otherwise it is in `Units`, in which the slopes at the start are about 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.precision import HALF
from ..._loop.records import Records
from ..._loop.watch import Log
from ..._models.objective import Point
from ..optimality import Errors, Judged, Units
from .program import Program

BARRIER, POLISH, RESTORATION = range(3)

_RELAXATION_PER_MU = 0.01


class Iterate(NamedTuple):
    """A primal-dual point."""

    point: Point
    c: Array
    """The constraints, in the user's units."""
    y: Array
    """Their multipliers."""
    slacks: Array
    duals: Array
    """s and z for each side. Where a bound is infinite they are 1 and 0."""
    overshoot: Array
    """How far the `relaxation` has let x pass a bound. `point` is clipped to the bound."""
    extrapolation: Array
    """What the overshoot adds to c, to first order."""
    is_active: Array
    """The sides on which the polish holds x."""
    errors: Errors

    @property
    def judged(self) -> Judged:
        return Judged(self.point, self.errors)


class Opening(NamedTuple):
    """What the first model of a pass has to settle, as it is the first to have the derivatives."""

    is_due: Array
    is_warm: Array
    """Whether the multipliers are a guide to the duals."""
    measures_units: Array
    balances_columns: Array
    follows_x: Array
    """Whether the columns' scales are to heed the sizes of x, as balancing alone has failed."""


class Region(NamedTuple):
    radius: Array
    """It bounds the max norm of a step, as `Program.extent` measures it."""
    shift: Array
    """The last multiple λ of the identity that the Hessian needed."""
    last_length: Array
    """Of the last step, beside x."""
    was_binding: Array
    """Whether the radius or λ had a say in that step."""


class Polish(NamedTuple):
    steps: Array
    next_mu: Array
    next_error: Array
    """The barrier must bring either μ or the relative error down to these before the next try."""
    fallback: Iterate
    """Where the barrier goes on from if the polish fails."""
    has_fallback: Array
    """A warm start has none."""


class Restoration(NamedTuple):
    softness: Array
    """ρ in its objective ‖r‖²/2ρ."""
    goal: Array
    """The violation at which the barrier takes over again."""
    barrier_mu: Array


class Stagnation(NamedTuple):
    idle: Array
    """Steps in a row that have changed nothing beyond rounding. A failed search counts as two."""
    crawl: Array
    """Steps in a row that have barely lowered the violation."""
    was_blocked: Array
    """Whether a side cut the last direction short."""
    best_score: Array


class Ending(NamedTuple):
    """What the last step of a pass has to say of its end, beyond the status."""

    is_slow: Array
    """The pass was given up only so that another can measure the units anew."""
    is_failed_warm_start: Array
    is_tail: Array
    """The last Newton step was long, and led further out."""
    is_skewed: Array
    """The variables are in such unlike units that the measures of error mean little."""
    is_dual_infeasible: Array
    """In terms that no unit affects, the Lagrangian's gradient is far from negligible."""
    is_inflated: Array
    """Multipliers that cancel have kept the size that they had at a far start."""
    is_proven: Array
    """The model curves upwards, beyond all rounding, in every direction that is open."""
    stiffness: Array
    """Penalties on the constraints with which the model is convex."""


class Run(NamedTuple):
    iterate: Iterate
    phase: Array
    """`BARRIER`, `POLISH` or `RESTORATION`."""
    mu: Array
    funnel: Array
    """The largest violation that is accepted."""
    units: Units
    column_scale: Array
    box: Array | None
    """The bounds, moved slightly inwards where the slope on them is infinite."""
    opening: Opening
    region: Region
    polish: Polish
    restoration: Restoration
    stagnation: Stagnation
    records: Records
    best: Judged
    ending: Ending
    tries_made: Array
    """On the current model, if the step limit came in the middle of its search."""
    log: Log
    status: Array

    def view(self, program: Program) -> Program:
        return program._replace(box=self.box, column_scale=self.column_scale)


def relaxation(mu: Array) -> Array:
    """Each side gives way by this much, so that there is an interior where an equality pins it."""
    return jnp.minimum(tree.eps(mu) ** HALF, _RELAXATION_PER_MU * mu)


def residual(program: Program, units: Units, iterate: Iterate, mu: Array) -> Array:
    """r, the constraints less their slacks."""
    slacks = program.on_rows(iterate.slacks - relaxation(mu))
    return iterate.c / units.constraints + iterate.extrapolation - slacks


def violation(r: Array) -> Array:
    """θ, which the funnel bounds."""
    return jnp.sum(jnp.abs(r))


def complementarity(program: Program, iterate: Iterate) -> Array:
    """The mean of sz."""
    return tree.dot(iterate.slacks, iterate.duals) / program.number_of_sides(iterate.slacks)

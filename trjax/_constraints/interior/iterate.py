"""What an interior solve carries: a primal-dual point, and the course that it is on.

Unless a name says otherwise, all is in `Units`, where the slopes at the start are about 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._models.objective import Point
from ..multipliers.optimality import Units
from .program import Program

BARRIER, LANDING, RESTORING = range(3)
"""The phases: within the sides, on the active ones, and lowering the violation alone."""

_SHIFT_PER_MU = 0.01


class Errors(NamedTuple):
    """Of the optimality conditions with `multipliers`, which are zero where they are inactive."""

    multipliers: Array
    """In the objective's own units."""
    residual: Array
    """What `gtol` bounds, in the user's units."""
    scaled: Array
    relative: Array
    """The largest of each error beside the terms that it is the sum of."""
    violation: Array
    """In the same relative terms."""
    worth: Array
    """The part of the value's terms that meeting the constraints would change, beyond rounding."""
    work: Array
    """The same for the Lagrangian's gradient, along each entry of x."""
    score: Array
    """Smaller is better, and a feasible point beats an infeasible one with a small gradient."""


class Iterate(NamedTuple):
    """The rest of a `Point`."""

    c: Array
    """In the user's units."""
    y: Array
    gaps: Array
    """s, the positive distance from each shifted side."""
    duals: Array
    """z, with sz → μ."""
    beyond: Array
    """How far the shift has let x pass a bound. Nothing is evaluated there, but extrapolated."""
    extension: Array
    """What that adds to c."""
    is_held: Array
    """The active sides, in a landing."""
    errors: Errors


class Landing(NamedTuple):
    turn: Array
    length: Array
    """Of its last step, beside x."""
    mu_level: Array
    error_level: Array
    """Either must be reached before another is tried."""
    origin: Point
    """Where the barrier goes on from if it fails."""
    has_origin: Array


class Restoration(NamedTuple):
    softness: Array
    """ρ in its objective ‖r‖²/2ρ."""
    goal: Array
    mu: Array
    """The barrier's weight before it began."""


class Evidence(NamedTuple):
    """What the last model of a pass has to say of its end."""

    is_uneven: Array
    """Whether some variables have far more effect than others, which may slow the steps."""
    is_skewed: Array
    """Whether they are in such unlike units that its measures of error mean little."""
    is_firm: Array
    """Whether it curves upwards, beyond all rounding, in every direction that is open."""
    stiffness: Array
    """Penalties on the constraints with which it is convex."""
    steepening: Array
    """Each row's slope in its unit, or 1 if that is less."""
    is_cut_short: Array
    """Whether the pass was ended only because it was slow, and its units suspect."""

    @property
    def blames_units(self) -> Array:
        return self.is_uneven | self.is_skewed


class Course(NamedTuple):
    phase: Array
    units: Units
    box: Array | None
    """The bounds, moved slightly inwards where the slope on them is infinite."""
    stretch: Array
    mu: Array
    funnel: Array
    """The largest violation that is accepted."""
    shift: Array
    """The last λ that wasn't zero."""
    length: Array
    """Of the last step, beside x."""
    is_trusted: Array
    """Whether that step was taken at the first try."""
    is_confined: Array
    """Whether the region or λ had a say in it."""
    is_blocked: Array
    """Whether a side cut it very short."""
    crawl: Array
    """Steps in a row that have barely lowered the violation."""
    idle: Array
    """Steps in a row that have gained nothing."""
    is_new: Array
    """Whether the first model has yet to fix the units, the gaps and the duals."""
    is_warm: Array
    balances: Array
    """Whether it is to choose the stretch too."""
    follows_x: Array
    """Whether that is to heed the sizes of x, which is near a solution but still skewed."""
    landing: Landing
    restoration: Restoration
    best: Point
    """It has `Errors` in place of an `Iterate`."""
    evidence: Evidence

    def applied(self, program: Program) -> Program:
        return program._replace(box=self.box, stretch=self.stretch)


def step_units(program: Program, units: Units) -> Array:
    return program.objective.rescale(jnp.full(program.size, units.length) * program.stretch)


def side_shift(mu: Array) -> Array:
    """Each side gives way by this much, so that there is an interior where an equality pins it."""
    return jnp.minimum(tree.eps(mu) ** 0.5, _SHIFT_PER_MU * mu)


def residual(program: Program, units: Units, iterate: Iterate, mu: Array) -> Array:
    """r, the constraints less their slacks."""
    slacks = program.on_rows(iterate.gaps - side_shift(mu))
    return iterate.c / units.constraints + iterate.extension - slacks


def violation(r: Array) -> Array:
    """θ, which the funnel bounds."""
    return jnp.sum(jnp.abs(r))


def recentred(program: Program, iterate: Iterate, mu: Array) -> Iterate:
    """With the duals that the barrier implies, and no other multiplier."""
    duals = jnp.where(program.is_side(), mu / iterate.gaps, 0)
    return iterate._replace(duals=duals, y=program.on_rows(duals))

"""The iterate at the end of a step, and the measures by which that step is judged."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree, varying
from ..._linalg.precision import NOISE, ROUNDING
from ..optimality import first_order_terms, kkt_errors
from .iterate import RESTORATION, Iterate, Run, relaxation, residual, violation
from .newton.directions import Aim, Direction
from .newton.model import Model
from .newton.shift import Shifted
from .program import Program

_LEAP = 1e4
"""Multipliers that grow by this factor in one step come from rows that have become dependent."""


class Step(NamedTuple):
    """All that the tries on one model share."""

    run: Run
    model: Model
    shifted: Shifted
    aim: Aim
    direction: Direction
    r: Array
    """The residual before the step."""

    @property
    def violation(self) -> Array:
        return violation(self.r)

    @property
    def rounding(self) -> Array:
        """Of the violation."""
        rows = self.model.program.eps**ROUNDING * self.model.yardsticks.rows
        return jnp.sum(rows + relaxation(self.aim.mu))


class Trial(NamedTuple):
    iterate: Iterate
    part: Array
    """Of the direction."""
    length: Array
    """The largest move of an entry of x, beside its size."""
    violation: Array
    fall: Array
    """Of the barrier function."""
    noise: Array
    """Its rounding error."""
    bend: Array
    """What the constraints' curvature has cost of that fall, by the multipliers."""

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.iterate.errors.score + self.fall + self.violation)


def take_step(step: Step, part: Array) -> Trial:
    run, model, _, aim, direction, _ = step
    new = _iterate_at(step, part)
    new_r = residual(model.program, run.units, new, aim.mu)
    length = tree.max_abs(part * direction.x / model.sizes)
    bend = tree.dot(run.iterate.y, new_r - (1 - part) * step.r)
    return Trial(new, part, length, violation(new_r), *_fall(step, new, new_r), bend)


def _iterate_at(step: Step, part: Array) -> Iterate:
    run, model, _, aim, direction, _ = step
    program, old, units, polishes = model.program, run.iterate, run.units, aim.polishes
    lengths, is_side = model.yardsticks.lengths, program.is_side()
    end = old.point.x + lengths * (old.overshoot + part * direction.x)
    x = program.on_bounds(program.clip(end), polishes & aim.is_active)
    overshoot = jnp.where(polishes, 0, (end - x) / lengths)
    extrapolation = jnp.zeros_like(old.c) if program.box is None else model.jacobian.mv(overshoot)
    point, (c, pull) = program.objective.evaluate(x), _constraints_at(program, x)

    # A slack may always grow to its constraint, which lowers both the barrier and the violation.
    rows = c / units.constraints + extrapolation
    slacks = old.slacks + part * direction.slacks
    slacks = jnp.maximum(slacks, program.sides(0.0, rows + relaxation(aim.mu)))
    duals = (old.duals + direction.dual_reach * direction.duals) * is_side
    moved, is_equality = old.y + part * direction.y, program.constraints.is_equality
    leaps = ~polishes & (tree.max_abs(moved) > _LEAP * jnp.maximum(tree.max_abs(old.y), 100))
    polished = program.on_rows(aim.is_active, True) * jnp.maximum(moved, 0)
    y = jnp.where(polishes, polished, program.on_rows(duals))
    y = jnp.where(is_equality, jnp.where(leaps, 0, moved), y)

    # The barrier leaves an inactive inequality a small multiplier, which is really zero.
    multipliers = jnp.where(is_equality | polishes | (y > rows), y, 0) * units.multipliers
    grad, is_on_bound = point.grad - pull(multipliers), program.distances(x) <= 0
    stationarity = grad
    if program.box is not None:
        is_taken_up = jnp.logical_or(
            *program.on_variables(is_on_bound & (program.inward(grad) > 0))
        )
        stationarity = jnp.where(is_taken_up, 0 * grad, grad)  # An infinite slope must still show.
    errors = kkt_errors(
        program.objective,
        program.constraints,
        point,
        c,
        multipliers,
        stationarity,
        model.yardsticks,
    )
    # An active side stays while its multiplier has the right sign, and another joins once crossed.
    stays = program.sides(program.inward(grad) >= 0, moved >= 0)
    is_crossed = program.sides(is_on_bound, rows < -program.eps * model.yardsticks.rows)
    is_active = is_side & jnp.where(aim.is_active, stays, is_crossed)
    slacks, duals = tree.where(polishes, (old.slacks, old.duals), (slacks, duals))
    return Iterate(point, c, y, slacks, duals, overshoot, extrapolation, is_active, errors)


def _constraints_at(program: Program, x: Array) -> tuple[Array, Callable[[Array], Array]]:
    if program.constraints.autodiff == "forward":
        c, _, pull = program.constraints.linearise(x)
        return c, pull
    c, pull_back = jax.vjp(program.constraints.function, x)
    return c, varying.taking(c, lambda y: pull_back(y)[0])


def _fall(step: Step, new: Iterate, new_r: Array) -> tuple[Array, Array]:
    """In f − μ Σ log s, and its rounding error. In a restoration ‖r‖²/2ρ stands for f."""
    run, model, _, (mu, *_), _, r = step
    old, unit, softness = run.iterate, run.units.value, run.restoration.softness
    own = (old.point.value - new.point.value) / unit
    own += tree.dot(model.grad, old.overshoot - new.overshoot)
    terms = (jnp.abs(old.point.value) + first_order_terms(old.point.grad, old.point.x)) / unit
    restoring = tree.dot(r - new_r, r + new_r) / (2 * softness)
    restoring_terms = tree.dot(jnp.abs(r), jnp.abs(r) + model.yardsticks.rows) / softness
    own, terms = tree.where(run.phase == RESTORATION, (restoring, restoring_terms), (own, terms))
    fall = own + mu * jnp.sum(jnp.log(new.slacks / old.slacks))
    return fall, 0.5 * NOISE * model.program.eps * (terms + mu * len(old.slacks))

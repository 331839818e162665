"""Newton's direction for one model, by Mehrotra's predictor and corrector."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._linalg import loops, tree
from ...._linalg.control import count
from ...._linalg.precision import COARSE, FINE
from ..iterate import POLISH, RESTORATION, Run, relaxation, residual
from .model import Model
from .shift import Shifted

TO_THE_BOUNDARY = 0.99
"""The part of each slack and dual that one step may use up."""
_PREDICTOR_RTOL = 0.01
_PREDICT, _SOLVE, _DONE = range(3)


class Direction(NamedTuple):
    x: Array
    y: Array
    slacks: Array
    duals: Array
    reach: Array
    """The longest step, up to 1, that keeps the slacks positive."""
    dual_reach: Array
    slope: Array
    """Of the barrier function."""


class Aim(NamedTuple):
    """What a step is to achieve."""

    mu: Array
    correction: Array
    """Mehrotra's second-order term in the products sz."""
    polishes: Array
    """Whether it goes all the way to μ = 0, and puts x on the sides in `is_active`."""
    is_active: Array


def right_side(
    model: Model, run: Run, aim: Aim, r: Array, slack_residual: Array | float = 0
) -> tuple[Array, Array, Array]:
    """a and b of the system, and the duals that the step would leave if no slack moved."""
    program, iterate, is_polish = model.program, run.iterate, run.phase == POLISH
    duals = (aim.mu + aim.correction - iterate.duals * slack_residual) / iterate.slacks
    duals = jnp.where(program.is_side(), duals, 0)
    a = jnp.where(is_polish, 0, jnp.subtract(*program.on_variables(duals))) - model.lagrangian_grad
    b = program.on_rows(iterate.slacks / tree.nonzero(iterate.duals) * duals) - r
    b -= model.system.softness * iterate.y
    active = jnp.where(model.system.softness == 0, -iterate.c / run.units.constraints, 0)
    return a, jnp.where(is_polish, active, b), duals


def find_direction(
    model: Model,
    shifted: Shifted,
    run: Run,
    aim: Aim,
    next_aim: Callable[[Direction, Array], Aim],
    wanted: Array,
) -> tuple[Direction, Aim]:
    """`next_aim` is given the predictor, which aims at μ = 0, and the residual r.

    Both solves are turns of one loop, so that the solve is compiled once.
    """
    program, iterate, eps = model.program, run.iterate, model.program.eps
    noise = eps * model.yardsticks.gradient, eps * model.yardsticks.rows

    def advance(carry: tuple[Array, Aim, Direction]) -> tuple[Array, Aim, Direction]:
        job, aim, _ = carry
        is_predictor = job == _PREDICT
        target = aim._replace(mu=jnp.where(is_predictor | aim.polishes, 0, aim.mu))
        # The predictor keeps the sides' relaxation, which only the polish gives up.
        relaxed = jnp.where(is_predictor, run.mu, target.mu)
        r, slack_residual = (
            residual(program, run.units, iterate, relaxed),
            _slack_residual(model, run, relaxed),
        )
        a, b, duals = right_side(model, run, target, r, slack_residual)
        rtol = jnp.where(aim.polishes, eps**FINE, eps**COARSE)
        rtol = jnp.where(is_predictor, _PREDICTOR_RTOL, rtol).astype(a.dtype)
        solved = model.system.solve(
            shifted.factored, a, b, rtol=rtol, noise=noise, wanted=job != _DONE
        )
        share = jnp.where(is_predictor, 1, jnp.asarray(TO_THE_BOUNDARY, a.dtype))
        direction = _completed(
            model, run, target.mu, solved.solution, duals, (r, slack_residual), share
        )
        return job + 1, tree.where(is_predictor, next_aim(direction, r), aim), direction

    predicts = jnp.any(program.is_side()) & (run.phase != POLISH)
    job = jnp.where(wanted, jnp.where(predicts, count(_PREDICT), _SOLVE), _DONE)
    x, zero, sides = iterate.point.x, jnp.zeros_like(run.mu), jnp.zeros_like(iterate.slacks)
    none = Direction(jnp.zeros_like(x), jnp.zeros_like(iterate.y), sides, sides, zero, zero, zero)
    _, aim, direction = loops.while_loop(lambda carry: carry[0] != _DONE, advance, (job, aim, none))
    return _with_way_out(model, shifted, run, direction), aim


def _slack_residual(model: Model, run: Run, mu: Array) -> Array:
    """How far each bound's slack is from the true distance, as when the relaxation has changed."""
    program, iterate, x = model.program, run.iterate, run.iterate.point.x
    if program.box is None:
        return jnp.zeros_like(iterate.slacks)
    lengths = jnp.tile(model.yardsticks.lengths, 2)
    distances = program.distances(x) / lengths + program.inward(iterate.overshoot) + relaxation(mu)
    slack_residual = program.sides(distances, iterate.c) - iterate.slacks
    rounding = program.sides(4 * program.eps * jnp.tile(jnp.abs(x), 2) / lengths, jnp.inf)
    # Taking it up would raise the violation, which a restoration's steps must lower.
    counts = program.is_side() & (jnp.abs(slack_residual) > rounding) & (run.phase != RESTORATION)
    return jnp.where(counts, slack_residual, 0)


def _completed(
    model: Model,
    run: Run,
    mu: Array,
    solution: Array,
    duals: Array,
    misses: tuple[Array, Array],
    share: Array,
) -> Direction:
    """The changes in the slacks and the duals follow from those in x and y."""
    program, iterate, (r, slack_residual) = model.program, run.iterate, misses
    dx, dy = solution[: program.size], solution[program.size :]
    stiffness = iterate.duals / iterate.slacks
    rows = (program.on_rows(duals) - iterate.y - dy) / program.on_rows(stiffness, 1)
    moves = jnp.where(program.is_side(), program.sides(program.inward(dx), rows), 0)
    ds, dz = moves + slack_residual, duals - iterate.duals - stiffness * moves
    restoring = tree.dot(r, model.jacobian.mv(dx) - program.on_rows(ds)) / run.restoration.softness
    slope = jnp.where(run.phase == RESTORATION, restoring, tree.dot(model.grad, dx))
    reaches = reach(iterate.slacks, ds, share), reach(tree.nonzero(iterate.duals), dz, share)
    return Direction(dx, dy, ds, dz, *reaches, slope - mu * tree.dot(ds, 1 / iterate.slacks))


def reach(values: Array, change: Array, share: tree.Scalar) -> Array:
    """The longest step, up to 1, that uses up no more than this share of any value."""
    return share / jnp.maximum(tree.max_abs(jnp.minimum(change, 0) / values), share)


def _with_way_out(model: Model, shifted: Shifted, run: Run, direction: Direction) -> Direction:
    """At a saddle the step goes on along the negative curvature, as far as x is large."""
    program, radius = model.program, run.region.radius / run.units.length
    length = jnp.minimum(radius, 0.5 * jnp.maximum(tree.max_abs(model.sizes), 1))
    v = jnp.where(tree.dot(shifted.way_out, direction.x) < 0, -length, length) * shifted.way_out
    moves = program.sides(program.inward(v), model.jacobian.mv(v) * (run.phase != RESTORATION))
    slacks = direction.slacks + moves * program.is_side()
    return direction._replace(
        x=direction.x + v,
        slacks=slacks,
        reach=reach(run.iterate.slacks, slacks, TO_THE_BOUNDARY),
        slope=direction.slope + 0.5 * length**2 * shifted.curvature,
    )

"""The point at the end of a step, and how nearly it meets the optimality conditions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree, varying
from ..._models.objective import Point
from ..multipliers.optimality import Units
from .iterate import Course, Errors, Iterate, side_shift, step_units
from .model import Sizes
from .program import Program
from .steps import Proposal

_OFF_CENTRE = 1e10
"""How far a product sz may be from μ."""


def trial_point(proposal: Proposal, course: Course) -> Point:
    model, _, search, direction, part = proposal
    program, (x, _, _, old), aim, units = model.program, model.point, search.aim, course.units
    unit, lands, is_side = step_units(program, units), aim.lands, program.is_side()
    end = x + unit * (old.beyond + part * direction.x)
    x = _placed(program, program.clip(end), lands & aim.is_held)
    beyond = jnp.where(lands, 0, (end - x) / unit)
    extension = jnp.zeros_like(old.c) if program.box is None else model.jacobian.mv(beyond)
    point, (c, pull) = program.objective.evaluate(x), _constraints_at(program, x)

    # A slack may always grow to its constraint, which lowers both the barrier and the violation.
    gaps, rows = old.gaps + part * direction.gaps, c / units.constraints + extension
    gaps = jnp.maximum(gaps, program.sides(0.0, rows + side_shift(aim.mu)))
    central = aim.mu / gaps
    duals = old.duals + direction.dual_reach * direction.duals
    duals = jnp.clip(duals, central / _OFF_CENTRE, central * _OFF_CENTRE) * is_side
    moved = old.y + part * direction.y
    is_equality, is_on = program.constraints.is_equality, program.on_rows(aim.is_held, True)
    # Multipliers that leap like this come from rows that have become dependent.
    leaps = ~lands & (tree.max_abs(moved) > 1e4 * jnp.maximum(tree.max_abs(old.y), 100))
    y = jnp.where(is_equality, jnp.where(leaps, 0, moved), program.on_rows(duals))
    y = jnp.where(lands & ~is_equality, is_on * jnp.maximum(moved, 0), y)

    multipliers = jnp.where(is_equality | lands | (y > rows), y, 0) * units.multipliers
    force = point.grad - pull(multipliers)
    errors = measure(program, units, model.sizes, point, c, multipliers, force)
    stays = program.sides(program.inward(force) >= 0, moved >= 0)
    is_reached = program.sides(program.distances(x) <= 0, rows < -program.eps * model.sizes.rows)
    is_held = is_side & jnp.where(aim.is_held, stays, is_reached)
    gaps, duals = tree.where(lands, (old.gaps, old.duals), (gaps, duals))
    return point._replace(local=Iterate(c, y, gaps, duals, beyond, extension, is_held, errors))


def _placed(program: Program, x: Array, is_held: Array) -> Array:
    if program.box is None:
        return x
    (lower, upper), (at_lower, at_upper) = map(program.on_variables, (program.box, is_held))
    at_lower &= ~at_upper | (x - lower <= upper - x)
    return jnp.where(at_lower, lower, jnp.where(at_upper, upper, x))


def _constraints_at(program: Program, x: Array) -> tuple[Array, Callable[[Array], Array]]:
    if program.constraints.autodiff == "forward":
        c, _, pull = program.constraints.linearise(x)
        return c, pull
    c, pull_back = jax.vjp(program.constraints.function, x)
    return c, varying.taking(c, lambda y: pull_back(y)[0])


def measure(
    program: Program,
    units: Units,
    sizes: Sizes,
    point: Point,
    c: Array,
    multipliers: Array,
    force: Array,
) -> Errors:
    """`force` is the gradient of the Lagrangian. A NaN anywhere makes the score NaN."""
    constraints, poison = program.constraints, 0 * (point.value + jnp.sum(force) + jnp.sum(c))
    if program.box is not None:
        at_lower, at_upper = program.on_variables(program.distances(point.x) <= 0)
        force = jnp.where((at_lower & (force > 0)) | (at_upper & (force < 0)), 0, force)
    missed = constraints.violations(c)
    gaps = jnp.where(multipliers != 0, jnp.abs(c), missed)
    products = jnp.where(constraints.is_equality, 0, multipliers * c)
    slopes = program.objective.to_user(tree.max_abs(jnp.concatenate([force, products])))
    residual = jnp.maximum(slopes, tree.max_abs(gaps))

    # Along a chain of constraints, errors that are small in each add up.
    worth, work = jnp.abs(tree.dot(multipliers, c)), jnp.sum(jnp.abs(force * point.x))
    rounding = tree.dot(jnp.abs(multipliers), units.constraints * sizes.rows)
    terms = jnp.abs(point.value) + jnp.sum(jnp.abs(point.grad * point.x))

    def beside_terms(excess: Array) -> Array:
        return jnp.where(excess > 0, excess / terms, 0)

    force = force * step_units(program, units) / units.value
    errors, missed = jnp.concatenate([force, gaps / units.constraints]), missed / units.constraints

    def beside(errors: Array, sizes: Array) -> Array:
        return tree.max_abs(jnp.where(errors == 0, 0, errors / sizes))

    relative = beside(errors, jnp.concatenate([sizes.force, sizes.rows]))
    # Among feasible points that are far from optimal, all score alike, and the latest wins.
    excess = tree.max_abs(jnp.maximum(missed - program.eps**0.75 * sizes.rows, 0))
    score = excess + program.eps**0.25 * jnp.minimum(relative, 0.1) + poison
    return Errors(
        multipliers,
        residual + poison,
        tree.max_abs(errors),
        relative,
        beside(missed, sizes.rows),
        beside_terms(worth - program.eps * (rounding + program.eps * units.value)),
        beside_terms(work - units.value * sizes.work),
        score,
    )

"""Whether a point that meets the first-order conditions is a minimiser.

The factor is regularised, so Newton's step is blind to a valley that is flatter than that. If the
last model has no such direction, it is proof enough. Otherwise the default optimality test runs on
the augmented Lagrangian.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import loops, tree
from ..._linalg.control import count
from ..._loop.progress import Progress
from ..._models.objective import Point
from ..box import Box
from ..multipliers.audit import Auditor
from ..multipliers.optimality import Judge, Units
from .forms import Matrix, entrywise
from .iterate import Course, Evidence, step_units, violation
from .model import Model
from .program import Program
from .system import Factored, System

_FIRM_DIGITS = 0.6
"""As a power of eps, the least curvature that counts, beside the size of its rows."""
_ROUNDS, _VANISHED = 12, 1e-4
"""So many rounds must leave less than this part of any one entry of a scrambled error."""
_UNEVEN_DIGITS = 0.3
"""As a power of eps, the least effect of a variable beside that of the strongest."""
_SKEWED = 100
_LEAK, _FAINT = 0.5, 0.05
"""The part of the violation that a direction may leave, and of its row that an entry may be."""
_TAIL, _MOVE_DIGITS = (0.1, 0.9), 0.8
"""The part of a slope that a step on a tail leaves, and as a power of eps the least such step."""
_SOFTEST = 2e5
"""Times eps. In float32 a stiffer penalty would look like a valley that is too deep to judge."""


class Finding(NamedTuple):
    x: Array
    is_lowest: Array
    has_moved: Array
    runs_off: Array
    evaluations: Array


def gather(model: Model, units: Units, factored: Factored, wants_proof: Array | None) -> Evidence:
    system, no = model.system, jnp.zeros((), bool)
    is_firm = no if wants_proof is None else _is_firm(system, factored, wants_proof)
    skews = _is_uneven(model), _is_skewed(model, units)
    steepening = jnp.maximum(model.jacobian.row_peaks(), 1)
    return Evidence(*skews, is_firm, system.stiffness(factored), steepening, no)


def may_be_tail(before: Point, after: Point, eps: float) -> Array:
    """On a tail Newton's step only divides a slope by a few, however firm the model is."""
    part = after.grad / before.grad
    has_moved = jnp.abs(after.x - before.x) > eps**_MOVE_DIGITS * tree.max_abs(after.x)
    return jnp.any(has_moved & (part > _TAIL[0]) & (part < _TAIL[1]))


def leaks_by_units(model: Model, units: Units, direction: Array) -> Array:
    """Whether it misses the linearised equalities, whose faint entries δ may outweigh.

    Without such entries a miss means that no direction meets them, and other units wouldn't help.
    """
    is_equality, jacobian = model.program.constraints.is_equality, model.jacobian
    r = is_equality * model.point.local.c / units.constraints
    left = violation(r + is_equality * jacobian.mv(direction))
    rounding = 4 * model.program.eps * jnp.sum(is_equality * model.sizes.rows)
    rows = jacobian.scaled(
        is_equality / tree.nonzero(jacobian.row_peaks()), jnp.ones_like(direction)
    )
    has_faint = jnp.any((rows.values != 0) & (jnp.abs(rows.values) < _FAINT))
    return has_faint & (left > _LEAK * violation(r) + rounding)


def _is_uneven(model: Model) -> Array:
    peaks, jacobian = model.system.peaks, model.jacobian
    rows = jacobian.scaled(1 / tree.nonzero(jacobian.row_peaks()), jnp.ones_like(peaks))
    bending = jnp.sqrt(peaks / tree.nonzero(tree.max_abs(peaks)))
    effects = jnp.maximum(rows.transposed().row_peaks(), bending)
    return jnp.any((effects > 0) & (effects < model.program.eps**_UNEVEN_DIGITS))


def _is_skewed(model: Model, units: Units) -> Array:
    """Whether the largest entry of x would swamp the equations, were every variable as large.

    The sizes against which errors are judged have a floor that assumes the contrary.
    """
    x = jnp.abs(model.point.x / step_units(model.program, units))
    largest = jnp.full_like(x, tree.max_abs(x))

    def swamps(matrix: Matrix, rest: Array | float) -> Array:
        sizes = entrywise(jnp.abs, matrix)
        own = tree.max_abs(sizes.mv(x) + rest)
        return tree.max_abs(sizes.mv(largest)) > _SKEWED * own

    return swamps(model.jacobian, 0.0) | swamps(model.system.hessian, jnp.abs(model.grad))


def _is_firm(system: System, factored: Factored, wanted: Array) -> Array:
    """Refinement removes an error only in directions that curve more than the factor was raised."""
    weights = factored.weights
    margin, unit = tree.eps(weights) ** _FIRM_DIGITS * weights, lax.rsqrt(weights)

    def refined(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, v = carry
        top = system.hessian.mv(v) - margin * v
        return turn + 1, v - system.solve_penalised(factored, top, system.jacobian.mv(v))[0]

    def has_vanished(v: Array) -> Array:
        return tree.max_abs(v / unit) <= _VANISHED / len(v) ** 0.5

    first = count(), system.is_free * unit * tree.scrambled_like(weights)
    _, left = loops.while_loop(
        lambda carry: wanted & (carry[0] < _ROUNDS) & ~has_vanished(carry[1]), refined, first
    )
    return wanted & has_vanished(left)


def audit(
    program: Program,
    course: Course,
    best: Point,
    progress: Progress,
    first_x: Array,
    effort: Array,
    wanted: Array,
    is_solved: Array,
) -> Finding:
    """The default optimality test. `best` has `Errors` in place of an `Iterate`."""
    eps, y, no = program.eps, best.local.multipliers, jnp.zeros((), bool)
    box = None if course.box is None else Box(*program.on_variables(course.box))
    judge = Judge(program.objective, program.constraints, box, None)
    extent = jnp.maximum(progress.extent, course.units.length)
    softness = jnp.full_like(extent, max(eps**0.4, _SOFTEST * eps))
    units, own_share = _at_the_end(course, best, progress, eps), jnp.where(is_solved, softness, 1)
    auditor = Auditor(judge, units, first_x, extent, None, effort, own_share)
    found = auditor.descend(best._replace(local=None), y, softness, no, wanted)
    x, has_fallen = found.last.point.x, found.fall > eps**0.5

    # So soft a penalty may leave a way down that only leads off the constraints, as along the
    # smooth modes of a long horizon. The last model's penalty, which is convex, tells them apart.
    c = program.constraints.function
    gaps = jnp.where(program.constraints.is_equality | (y != 0), c(x) - c(best.x), 0)
    gaps /= course.units.constraints
    price = 0.5 * course.units.value * tree.dot(course.evidence.stiffness * gaps, gaps)
    has_strayed = (
        is_solved & ~course.evidence.is_uneven & has_fallen & (price > found.fall * found.size)
    )
    runs_off = found.last.runs_off & ~has_strayed
    is_lowest = has_strayed | (found.last.is_lowest & ~runs_off & ~has_fallen)
    has_moved = has_fallen & ~has_strayed & ~runs_off
    return Finding(
        x, wanted & is_lowest, wanted & has_moved, wanted & runs_off, wanted * found.evaluations
    )


def _at_the_end(course: Course, best: Point, progress: Progress, eps: float) -> Units:
    """A penalty in the units of a steep start would drown what is left of the objective.

    So would one in the units of a row that started flat.
    """
    units = course.units._replace(constraints=course.units.constraints * course.evidence.steepening)
    reach = jnp.maximum(progress.extent / units.length, 1)
    work = jnp.sum(jnp.abs(best.local.multipliers) * units.constraints) * reach
    size = jnp.fmin(jnp.abs(best.value) + work, units.value)
    has_vanished = jnp.abs(best.value) <= eps**2 * jnp.abs(progress.first_value)
    return units._replace(value=jnp.where(has_vanished, units.value, size))

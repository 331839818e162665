"""What the last model of a pass shows: whether its point is a minimiser, and its units are sound.

The factor is regularised, so Newton's step is blind to a valley that is flatter than that. If the
model has no such direction, it is proof enough. Otherwise the point needs an audit.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import loops, tree
from ..._linalg.control import count, when
from ..._linalg.precision import FINE, HALF, NOISE, ROUGH, ROUNDING, TIGHT
from .barrier import BLOCKED
from .iterate import POLISH, violation
from .newton.forms import Matrix, entrywise
from .trial import Step, Trial

_REFINEMENTS, _VANISHED = 12, 1e-4
"""So many refinements must leave less than this part of any one entry of a scrambled error."""
_SKEWED = 100
_LONG = 0.1
"""A length that counts beside the size of x."""
_HORIZON = 1000
"""A way that meets a bound within so many steps is no tail."""


def is_proven(step: Step, trial: Trial, wanted: Array) -> Array:
    """Refinement removes an error only in directions that curve more than the factor was raised."""
    system, factored = step.model.system, step.shifted.factored
    wanted &= ~_has_fading_slope(step, trial)
    weights = factored.weights
    margin, unit = tree.eps(weights) ** FINE * weights, lax.rsqrt(weights)

    def refined(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, v = carry
        top = system.hessian.mv(v) - margin * v
        return turn + 1, v - system.solve_penalised(factored, top, system.jacobian.mv(v))[0]

    def has_vanished(v: Array) -> Array:
        return tree.max_abs(v / unit) <= _VANISHED / len(v) ** 0.5

    first = count(), system.is_free * unit * tree.scrambled_like(weights)
    _, left = loops.while_loop(
        lambda carry: wanted & (carry[0] < _REFINEMENTS) & ~has_vanished(carry[1]), refined, first
    )
    return wanted & has_vanished(left)


def _has_fading_slope(step: Step, trial: Trial) -> Array:
    """On a tail Newton's step only divides a slope by a few, however well curved the model is."""
    before, after = step.run.iterate.point, trial.iterate.point
    has_moved = jnp.abs(after.x - before.x) > tree.eps(after.x) ** ROUNDING * tree.max_abs(after.x)
    left = after.grad / before.grad
    return jnp.any(has_moved & (left > 0.1) & (left < 0.9))


def leads_outwards(step: Step, trial: Trial, origin: Array) -> Array:
    """Whether a polish ends with a long step that goes on along its way from `origin`."""
    program, x, new_x = step.model.program, step.run.iterate.point.x, trial.iterate.point.x
    move, way = (tree.normalize(v)[0] for v in (new_x - x, x - origin))
    goes_on = (trial.length > program.eps**ROUGH) & (tree.dot(move, way) > 0.9)
    goes_on &= step.aim.polishes & (tree.dot(move, x) > 0)
    goes_on &= tree.max_abs(program.objective.in_model_units(x)) > _LONG * step.run.records.extent
    if program.box is None:
        return goes_on
    return goes_on & ~jnp.any(program.distances(x) < -_HORIZON * program.inward(new_x - x))


def is_on_ray(step: Step, trial: Trial) -> Array:
    """Whether the direction falls in a straight line, within the constraints, as far as shows.

    Along such a ray the value of a quadratic grows as x, and its rounding error as x². So x would
    never get far enough for `is_unbounded`, and where it stopped any gradient would look small.
    """
    model, (x, value, _, _), d = step.model, trial.iterate.point, step.direction.x
    program, eps, length = model.program, model.program.eps, tree.max_abs(d)
    hessian, sizes = model.system.hessian, jnp.abs(d)
    slope, blur = (
        -tree.dot(model.grad, d),
        eps * tree.dot(sizes, entrywise(jnp.abs, hessian).mv(sizes)),
    )
    is_likely = (length > _LONG * tree.max_abs(model.sizes)) & (
        tree.dot(d, hessian.mv(d)) <= NOISE * blur
    )
    is_likely &= slope > NOISE * eps * tree.dot(model.yardsticks.gradient, sizes)
    is_likely &= jnp.all(step.direction.slacks >= -(eps**ROUGH) * length)

    def look(_: Array) -> Array:
        far = jnp.clip(slope / (NOISE * blur), 1, tree.max_abs(model.sizes) / (eps * length))
        end = program.clip(x + far * model.yardsticks.lengths * d)
        fall = (value - program.objective.evaluate(end).value) / step.run.units.value
        # A valley that is only too flat for the model to see can't fall by more than its value.
        least = jnp.maximum(0.5 * far * slope, 2 * jnp.abs(value) / step.run.units.value)
        misses = program.constraints.violations(program.constraints.function(end))
        terms = far * entrywise(jnp.abs, model.jacobian).mv(sizes + eps**ROUGH * length)
        return (fall > least) & jnp.all(misses <= eps**HALF * terms * step.run.units.constraints)

    return when(is_likely, look, jnp.zeros((), bool))


def is_skewed(step: Step) -> Array:
    """Whether the largest entry of x would swamp the equations, were every variable as large.

    The sizes against which errors are judged have a floor that assumes the contrary.
    """
    model = step.model
    x = jnp.abs(step.run.iterate.point.x / model.yardsticks.lengths)
    largest = jnp.full_like(x, tree.max_abs(x))

    def swamps(matrix: Matrix, rest: Array | float) -> Array:
        sizes = entrywise(jnp.abs, matrix)
        return tree.max_abs(sizes.mv(largest)) > _SKEWED * tree.max_abs(sizes.mv(x) + rest)

    return swamps(model.jacobian, 0.0) | swamps(model.system.hessian, jnp.abs(model.grad))


def is_dual_infeasible(step: Step) -> Array:
    """Whether Σ |xᵢ ∂ᵢL| over the free variables is more than a small part of the value's terms."""
    model, (x, value, _, _), eps = step.model, step.run.iterate.point, step.model.program.eps
    x, system = jnp.abs(x / model.yardsticks.lengths), model.system
    duals = jnp.subtract(*model.program.on_variables(step.run.iterate.duals))
    stationarity = model.lagrangian_grad - jnp.where(step.run.phase == POLISH, 0, duals)
    gap = tree.dot(system.is_free * jnp.abs(stationarity), x)
    pulls = entrywise(jnp.abs, model.jacobian).rmv(jnp.abs(step.run.iterate.y))
    bends = entrywise(jnp.abs, system.hessian).mv(x)
    rounding = tree.dot(x, eps**TIGHT * pulls + eps**HALF * bends)
    terms = jnp.abs(value) / step.run.units.value + tree.dot(jnp.abs(model.grad), x)
    return gap > rounding + eps**ROUGH * terms


def is_inflated(step: Step) -> Array:
    """Whether the multipliers or the units are so large that they would excuse any error.

    Dependent rows leave their multipliers free, so those may keep the size of a far start.
    """
    pulls = entrywise(jnp.abs, step.model.jacobian).rmv(jnp.abs(step.run.iterate.y))
    has_shrunk = _growth(step) < step.model.program.eps**HALF
    return _has_faded(step, jnp.minimum(tree.max_abs(pulls), 1)) | has_shrunk


def has_stale_units(step: Step) -> Array:
    """Whether x or the objective's slopes are now far from the sizes that they had at the start.

    Tolerances would then be too wide, or the penalties of an audit would drown the objective.
    """
    growth = _growth(step)
    return _has_faded(step, 1.0) | (jnp.minimum(growth, 1 / growth) < step.model.program.eps**ROUGH)


def _growth(step: Step) -> Array:
    """Of x beside its least unit. Sizes below 1 count as 1, and x = 0 has none to compare."""
    convert = step.model.program.objective.in_model_units
    size = tree.max_abs(convert(step.run.iterate.point.x))
    unit = jnp.min(convert(step.model.yardsticks.lengths))
    return jnp.where(size > 0, jnp.maximum(size, 1) / jnp.maximum(unit, 1), 1)


def _has_faded(step: Step, unit: Array | float) -> Array:
    model = step.model
    bends = entrywise(jnp.abs, model.system.hessian).mv(model.sizes)
    slopes = tree.max_abs(jnp.abs(model.grad) + bends)
    return (slopes > 0) & (slopes < model.program.eps**ROUGH * unit)


def misses_equalities(step: Step) -> Array:
    """Whether the direction leaves half of their violation, and faint entries of J may be why.

    Without such entries a miss means that no direction meets them, and other units wouldn't help.
    Nor would they help a blocked direction, which the barrier has shaped.
    """
    model, dx = step.model, step.direction.x
    is_equality, jacobian = model.program.constraints.is_equality, model.jacobian
    r = is_equality * step.run.iterate.c / step.run.units.constraints
    left = violation(r + is_equality * jacobian.mv(dx))
    rounding = 4 * model.program.eps * jnp.sum(is_equality * model.yardsticks.rows)
    rows = jacobian.scaled(is_equality / tree.nonzero(jacobian.row_peaks()), jnp.ones_like(dx))
    has_faint = jnp.any((rows.values != 0) & (jnp.abs(rows.values) < 3 * model.program.eps**ROUGH))
    return has_faint & (step.direction.reach > BLOCKED) & (left > 0.5 * violation(r) + rounding)

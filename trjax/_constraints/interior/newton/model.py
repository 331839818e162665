"""The derivatives at an iterate, the units that the first of them fix, and its Newton system."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._linalg import tree
from ...._linalg.control import when
from ...._linalg.precision import FINE, ROUGH
from ...optimality import Units, Yardsticks
from ..iterate import (
    POLISH,
    RESTORATION,
    Iterate,
    Run,
    complementarity,
    relaxation,
    residual,
    violation,
)
from ..program import Program
from .forms import Form, Matrix, entrywise
from .system import System, typical_curvature
from .units import balanced_columns, from_slopes, with_curvature

PUSH = 0.01
"""A cold start is moved this far from its sides."""
_FUNNEL = 10
"""The first funnel, beside the first violation."""
_FIRST_PRODUCT = 0.1
"""A cold start has duals of 1, or less where sz would exceed this."""
_OFF_CENTRE = 100
"""A warm start's products sz are within this factor of μ."""


class Model(NamedTuple):
    program: Program
    """With the run's bounds and scaling."""
    grad: Array
    """Of what is being minimised, so zero in a restoration."""
    lagrangian_grad: Array
    """The same less Jᵀy. The duals of the bounds are left out."""
    jacobian: Matrix
    """With no variable or row left out."""
    system: System
    sizes: Array
    """Of the entries of x, with a floor for those that are near 0."""
    yardsticks: Yardsticks


def build_model(program: Program, form: Form, run: Run) -> tuple[Model, Run]:
    """The first model of a pass also completes its run."""
    run, hessian, jacobian = _derivatives(run.view(program), form, run)
    program, is_restoring, point = run.view(program), run.phase == RESTORATION, run.iterate.point
    lengths = program.lengths(run.units)
    grad = jnp.where(is_restoring, 0, 1 / run.units.value) * lengths * point.grad

    def open_pass(_: object) -> tuple[Iterate, Array, Array]:
        new = _opened(program, run, grad - jacobian.rmv(run.iterate.y))
        return new.iterate, new.mu, new.funnel

    iterate, mu, funnel = when(run.opening.is_due, open_pass, (run.iterate, run.mu, run.funnel))
    opening = run.opening._replace(is_due=jnp.zeros((), bool))
    run = run._replace(iterate=iterate, mu=mu, funnel=funnel, opening=opening)

    extents, peaks = jnp.abs(point.x / lengths), hessian.row_peaks()
    # An entry that is zero at the solution is still only as exact as the others allow.
    floor = program.eps**ROUGH
    sizes = extents + floor * jnp.maximum(tree.max_abs(extents), floor)
    # With no slope in the objective, the multipliers may have any size.
    slopes = jnp.abs(grad) + (jnp.all(point.grad == 0) & ~is_restoring)
    yardsticks = _yardsticks(program, run, sizes, slopes, hessian, jacobian)
    pulled = jacobian.rmv(iterate.y)
    slope = tree.max_abs(_is_curved(program, run) * jnp.maximum(slopes, jnp.abs(pulled)))
    curvature = typical_curvature(peaks, slope, jnp.maximum(tree.max_abs(extents), 1))
    system = _system(
        program, form, run, (hessian, jacobian), (peaks, curvature), yardsticks.gradient / sizes
    )
    return Model(program, grad, grad - pulled, jacobian, system, sizes, yardsticks), run


def _derivatives(program: Program, form: Form, run: Run) -> tuple[Run, Matrix, Matrix]:
    """W and J in the run's units, which the first model of a pass may have to measure."""
    iterate, opening, (x, _, grad, _) = run.iterate, run.opening, run.iterate.point
    measures = opening.is_due & opening.measures_units
    jacobian = entrywise(_finite, form.jacobian(program.constraints, x))
    rough = when(measures, lambda units: from_slopes(program, iterate, units, jacobian), run.units)
    y = _multipliers(program, run, rough)
    share = jnp.where(run.phase == RESTORATION, 0, 1 / rough.value)
    product = program.lagrangian_hessian(x, share, y / rough.constraints)
    hessian = entrywise(_finite, form.hessian(product, x))
    curved = _is_curved(program, run).astype(y.dtype)

    def measure(_: tuple[Units, Array]) -> tuple[Units, Array]:
        kept = hessian.scaled(curved, curved)
        scale = balanced_columns(program, x, rough, kept, jacobian, opening)
        balanced = program._replace(column_scale=scale)
        units = from_slopes(balanced, iterate, rough, jacobian)
        return with_curvature(balanced, grad, units, kept, rough.value), scale

    units, scale = when(measures, measure, (rough, run.column_scale))
    y = jnp.where(measures & opening.is_warm, iterate.y / units.multipliers, y)
    run = run._replace(iterate=iterate._replace(y=y), units=units, column_scale=scale)
    lengths = run.view(program).lengths(units)
    hessian = hessian.scaled(rough.value / units.value * curved * lengths, curved * lengths)
    return run, hessian, jacobian.scaled(1 / units.constraints, lengths)


def _multipliers(program: Program, run: Run, units: Units) -> Array:
    """Those that weigh the constraints' curvature. A pass starts with them in the user's units."""
    iterate, is_inequality = run.iterate, ~program.constraints.is_equality
    cold = jnp.ones_like(iterate.y) * (jnp.any(iterate.point.grad != 0) & is_inequality)
    first = jnp.where(run.opening.is_warm, iterate.y / units.multipliers, cold)
    restoring = -residual(program, units, iterate, run.mu) / run.restoration.softness
    return jnp.where(
        run.phase == RESTORATION, restoring, jnp.where(run.opening.is_due, first, iterate.y)
    )


def _is_curved(program: Program, run: Run) -> Array:
    """Past a bound the functions are extrapolated, and on it their curvature may be infinite."""
    is_held = jnp.logical_or(*program.on_variables(run.iterate.is_active)) | program.is_fixed()
    return (program.room(run.iterate.point.x) > 0) | ((run.phase == POLISH) & ~is_held)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _opened(program: Program, run: Run, lagrangian_grad: Array) -> Run:
    """With its first slacks, duals, μ and funnel."""
    iterate, units, is_side, is_warm = (
        run.iterate,
        run.units,
        program.is_side(),
        run.opening.is_warm,
    )
    distances = program.distances(iterate.point.x) / jnp.tile(program.lengths(units), 2)
    least = jnp.where(is_warm, jnp.minimum(PUSH, 0.1 * run.mu), PUSH)
    # x couldn't be pushed inside before its scale was known. The steps take up the difference.
    inside = jnp.maximum(distances, run.opening.balances_columns * least)
    slacks = program.sides(inside, jnp.maximum(iterate.c / units.constraints, least))
    slacks = jnp.where(is_side, slacks + relaxation(run.mu), 1)
    central, known = run.mu / slacks, program.sides(program.inward(lagrangian_grad), iterate.y)
    warm = jnp.clip(known, central / _OFF_CENTRE, central * _OFF_CENTRE)
    duals = jnp.where(is_warm, warm, jnp.minimum(_FIRST_PRODUCT / slacks, 1)) * is_side
    iterate = iterate._replace(
        y=jnp.where(is_warm, iterate.y, program.on_rows(duals)),
        slacks=slacks,
        duals=duals,
        is_active=is_side & program.sides(distances <= 0, iterate.y > 0),
    )
    mu = jnp.where(is_warm, run.mu, complementarity(program, iterate)) * jnp.any(is_side)
    funnel = _FUNNEL * jnp.maximum(violation(residual(program, units, iterate, mu)), 1)
    return run._replace(iterate=iterate, mu=mu, funnel=funnel)


def _yardsticks(
    program: Program, run: Run, sizes: Array, slopes: Array, hessian: Matrix, jacobian: Matrix
) -> Yardsticks:
    hessian, jacobian = entrywise(jnp.abs, hessian), entrywise(jnp.abs, jacobian)
    terms = slopes + jacobian.rmv(jnp.abs(run.iterate.y)) + hessian.mv(sizes)
    is_inside = program.room(run.iterate.point.x) > 0
    terms += program.eps**ROUGH * tree.max_abs(terms * is_inside) + program.eps
    return Yardsticks(run.units, program.lengths(run.units), terms, jacobian.mv(sizes))


def _system(
    program: Program,
    form: Form,
    run: Run,
    matrices: tuple[Matrix, Matrix],
    curvatures: tuple[Array, Array],
    natural_curvature: Array,
) -> System:
    """The polish leaves out the variables on active bounds, and the inactive inequalities."""
    (hessian, jacobian), iterate, is_polish = matrices, run.iterate, run.phase == POLISH
    is_active = is_polish & iterate.is_active
    is_free = ~(program.is_fixed() | jnp.logical_or(*program.on_variables(is_active)))
    is_kept = ~is_polish | program.on_rows(is_active, True)
    if program.has_sides:
        free, kept = is_free.astype(run.mu.dtype), is_kept.astype(run.mu.dtype)
        hessian, jacobian = hessian.scaled(free, free), jacobian.scaled(kept, free)

    barrier = jnp.add(*program.on_variables(iterate.duals / iterate.slacks))
    # This keeps rounding from moving x along a set of equally good solutions.
    damping = program.eps**FINE * natural_curvature
    softness = program.on_rows(iterate.slacks / tree.nonzero(iterate.duals))
    softness += jnp.where(run.phase == RESTORATION, run.restoration.softness, 0)
    diagonal = jnp.where(is_polish, damping, barrier)
    softness = jnp.where(is_polish, ~is_kept, softness)
    return System(form, hessian, jacobian, diagonal, softness, is_free, *curvatures)

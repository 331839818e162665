"""The derivatives at an iterate, the units that the first of them fix, and its Newton system."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.control import when
from ..._models.objective import Point
from ..multipliers.optimality import Units
from .forms import Form, Matrix, entrywise
from .iterate import LANDING, RESTORING, Course, residual, side_shift, step_units, violation
from .program import Program
from .system import System, typical_curvature

PUSH = 0.01
"""A cold start is moved this far from its sides."""
_FUNNEL = 10
"""The first funnel, beside the first violation."""
_FIRST_PRODUCT = 0.1
"""A cold start has duals of 1, or less where sz would exceed this."""
_PLAY = 30
"""A rounding unit in c may move y by one part in so many."""
_LANDING_DAMPING = 0.6
"""As a power of eps. It keeps rounding from moving x along a set of equally good solutions."""


class Sizes(NamedTuple):
    """The terms that x, the Lagrangian's gradient and c are made of, which set their rounding."""

    x: Array
    force: Array
    rows: Array


class Model(NamedTuple):
    point: Point
    program: Program
    grad: Array
    """Of what is being minimised, so zero in a restoration."""
    force: Array
    """The same less Jᵀy."""
    jacobian: Matrix
    """With no variable or row left out."""
    system: System
    sizes: Sizes


def build_model(program: Program, form: Form, point: Point, course: Course) -> tuple[Model, Course]:
    program, x = program._replace(box=course.box), point.x
    unit, is_restoring = step_units(program, course.units), course.phase == RESTORING
    jacobian = entrywise(_finite, form.jacobian(program.constraints, x))
    ones = jnp.ones_like(point.local.c)

    def measure(units: Units) -> Units:
        return _first_units(program, point, units, jacobian.scaled(ones, unit).row_peaks())

    units = when(course.is_new & (course.units.value == 0), measure, course.units)
    iterate = point.local
    has_slope = jnp.any(point.grad != 0)
    cold_y = ones * (has_slope & ~program.constraints.is_equality)
    first_y = jnp.where(course.is_warm, iterate.y / units.multipliers, cold_y)
    y = jnp.where(course.is_new, first_y, iterate.y)
    y = jnp.where(
        is_restoring, -residual(program, units, iterate, course.mu) / course.restoration.softness, y
    )
    share = jnp.where(is_restoring, 0, 1 / units.value)
    product = program.lagrangian_hessian(x, share, y / units.constraints)
    # Past a bound the functions are extrapolated, and on it their curvature may be infinite.
    room = program.room(x) / unit
    is_held = jnp.logical_or(*program.on_variables(iterate.is_held))
    is_curved = (room > 0) | ((course.phase == LANDING) & ~is_held & ~program.is_fixed())
    curved = unit * is_curved
    hessian = entrywise(_finite, form.hessian(product, x)).scaled(curved, curved)
    jacobian = jacobian.scaled(1 / units.constraints, unit)

    # A gradient that vanishes at the start says nothing of the objective's size.
    peaks = hessian.row_peaks()
    growth = jnp.where(course.is_new & (course.units.value == 0), 0.1 * tree.max_abs(peaks), 1)
    growth = tree.nonzero(jnp.maximum(growth, has_slope))
    hessian, peaks = entrywise(lambda v: v / growth, hessian), peaks / growth
    units = units._replace(value=growth * units.value)
    y = jnp.where(course.is_warm, y / growth, y)
    grad = share / growth * unit * point.grad

    def begin(start: tuple[Point, Course]) -> tuple[Point, Course]:
        return _begun(program, *start, grad - jacobian.transposed_mv(y))

    point, course = point._replace(local=iterate._replace(y=y)), course._replace(units=units)
    point, course = when(course.is_new, begin, (point, course))

    y, extent = point.local.y, jnp.abs(x / unit)
    pulled = jacobian.transposed_mv(y)
    # With no slope in the objective, the multipliers may have any size.
    slopes = jnp.abs(grad) + (~has_slope & ~is_restoring)
    sizes = _sizes(program, (extent, room), slopes, y, hessian, jacobian)
    slope = tree.max_abs(is_curved * jnp.maximum(slopes, jnp.abs(pulled)))
    curvature = typical_curvature(peaks, slope, jnp.maximum(tree.max_abs(extent), 1))
    system = _system(program, form, point, course, (hessian, jacobian), sizes, (peaks, curvature))
    return Model(point, program, grad, grad - pulled, jacobian, system, sizes), course


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _first_units(program: Program, point: Point, units: Units, slopes: Array) -> Units:
    unit = step_units(program, units)
    # A row that is flat at the start is known only by how far it is from being met.
    missed = program.constraints.violations(point.local.c)
    rows = jnp.maximum(slopes, 0.01 * missed / jnp.maximum(tree.max_abs(point.x / unit), 1))
    rows = jnp.where(rows > 0, rows, tree.nonzero(jnp.abs(point.local.c)))
    slope = tree.max_abs(jnp.where(program.is_fixed(), 0, unit * point.grad))
    return Units(units.length, tree.nonzero(slope), rows)


def _begun(program: Program, point: Point, course: Course, force: Array) -> tuple[Point, Course]:
    """The first gaps, duals, μ and funnel."""
    iterate, units, is_side = point.local, course.units, program.is_side()
    c = iterate.c / units.constraints
    distances = program.distances(point.x) / jnp.tile(step_units(program, units), 2)
    least = jnp.where(course.is_warm, jnp.minimum(PUSH, 0.1 * course.mu), PUSH)
    gaps = program.sides(distances, jnp.maximum(c, least)) + side_shift(course.mu)
    gaps = jnp.where(is_side, gaps, 1)
    central, known = course.mu / gaps, program.sides(program.inward(force), iterate.y)
    warm, cold = (
        jnp.clip(known, 0.01 * central, 100 * central),
        jnp.minimum(_FIRST_PRODUCT / gaps, 1),
    )
    duals = jnp.where(course.is_warm, warm, cold) * is_side
    y = jnp.where(course.is_warm, iterate.y, program.on_rows(duals))
    mean = tree.dot(gaps, duals) / jnp.maximum(jnp.sum(is_side, dtype=c.dtype), 1)
    mu = jnp.where(course.is_warm, course.mu, mean) * jnp.any(is_side)
    is_held = is_side & program.sides(distances <= 0, iterate.y > 0)
    iterate = iterate._replace(y=y, gaps=gaps, duals=duals, is_held=is_held)
    widest = _FUNNEL * jnp.maximum(violation(residual(program, units, iterate, mu)), 1)
    course = course._replace(mu=mu, funnel=widest, is_new=jnp.zeros((), bool))
    return point._replace(local=iterate), course


def _sizes(
    program: Program,
    place: tuple[Array, Array],
    slopes: Array,
    y: Array,
    hessian: Matrix,
    jacobian: Matrix,
) -> Sizes:
    """A term that is zero at the solution is still only as exact as the others allow."""
    (x, room), eps, floor = place, program.eps, program.eps**0.25
    hessian, jacobian = entrywise(jnp.abs, hessian), entrywise(jnp.abs, jacobian)
    least = floor * jnp.maximum(tree.max_abs(x), floor)
    # Near a bound small entries may matter, as in x log x.
    close = x + jnp.clip(jnp.where(room > 0, room, least), eps**0.5 * least, least)
    force = slopes + jacobian.transposed_mv(jnp.abs(y)) + hessian.mv(close)
    force += floor * tree.max_abs(force * (room > 0)) + eps
    return Sizes(close, force, jacobian.mv(x + least))


def _system(
    program: Program,
    form: Form,
    point: Point,
    course: Course,
    matrices: tuple[Matrix, Matrix],
    sizes: Sizes,
    bending: tuple[Array, Array],
) -> System:
    (hessian, jacobian), iterate, is_landing = matrices, point.local, course.phase == LANDING
    is_held = is_landing & iterate.is_held
    is_free = ~(program.is_fixed() | jnp.logical_or(*program.on_variables(is_held)))
    is_kept = ~is_landing | program.on_rows(is_held, True)
    if program.has_sides:
        free, kept = is_free.astype(sizes.x.dtype), is_kept.astype(sizes.x.dtype)
        hessian, jacobian = hessian.scaled(free, free), jacobian.scaled(kept, free)

    barrier = jnp.add(*program.on_variables(iterate.duals / iterate.gaps))
    damping = program.eps**_LANDING_DAMPING * sizes.force / sizes.x
    softness = program.on_rows(iterate.gaps / tree.nonzero(iterate.duals))
    softness += jnp.where(course.phase == RESTORING, course.restoration.softness, 0)
    diagonal = jnp.where(is_landing, damping, barrier)
    softness = jnp.where(is_landing, ~is_kept, softness)
    play = _PLAY * program.eps * sizes.rows / jnp.maximum(tree.max_abs(iterate.y), 1e-3)
    play *= iterate.errors.violation <= program.eps**0.75
    return System(form, hessian, jacobian, diagonal, softness, play, is_free, *bending)

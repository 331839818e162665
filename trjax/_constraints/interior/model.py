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
from .units import balancing_stretch, from_slopes, with_curvature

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
_MOST_FIRMNESS = 10


class Sizes(NamedTuple):
    """The terms that x, the Lagrangian's gradient and c are made of, which set their rounding."""

    x: Array
    typical_x: Array
    """The same, were no bound near."""
    force: Array
    rows: Array
    work: Array
    """What rounding may leave of that gradient along x. Unlike the others, it has no floor."""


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
    point, course, hessian, jacobian = _derivatives(course.applied(program), form, point, course)
    program, is_restoring = course.applied(program), course.phase == RESTORING
    unit = step_units(program, course.units)
    grad = jnp.where(is_restoring, 0, 1 / course.units.value) * unit * point.grad

    def begin(start: tuple[Point, Course]) -> tuple[Point, Course]:
        return _begun(program, *start, grad - jacobian.transposed().mv(point.local.y))

    point, course = when(course.is_new, begin, (point, course))
    y, extent, peaks = point.local.y, jnp.abs(point.x / unit), hessian.row_peaks()
    pulled = jacobian.transposed().mv(y)
    # With no slope in the objective, the multipliers may have any size.
    slopes = jnp.abs(grad) + (jnp.all(point.grad == 0) & ~is_restoring)
    sizes = _sizes(program, (extent, program.room(point.x) / unit), slopes, y, hessian, jacobian)
    slope = tree.max_abs(_is_curved(program, point, course) * jnp.maximum(slopes, jnp.abs(pulled)))
    curvature = typical_curvature(peaks, slope, jnp.maximum(tree.max_abs(extent), 1))
    system = _system(program, form, point, course, (hessian, jacobian), sizes, (peaks, curvature))
    return Model(point, program, grad, grad - pulled, jacobian, system, sizes), course


def _derivatives(
    program: Program, form: Form, point: Point, course: Course
) -> tuple[Point, Course, Matrix, Matrix]:
    """W and J in the course's units, which the first model of a pass may have to measure."""
    measures = course.is_new & (course.units.value == 0)
    jacobian = entrywise(_finite, form.jacobian(program.constraints, point.x))
    rough = when(measures, lambda u: from_slopes(program, point, u, jacobian), course.units)
    y = _multipliers(program, point, course, rough)
    share = jnp.where(course.phase == RESTORING, 0, 1 / rough.value)
    product = program.lagrangian_hessian(point.x, share, y / rough.constraints)
    hessian = entrywise(_finite, form.hessian(product, point.x))
    curved = _is_curved(program, point, course).astype(y.dtype)

    def measure(_: tuple[Units, Array]) -> tuple[Units, Array]:
        kept = hessian.scaled(curved, curved)
        asked = course.balances, course.follows_x
        stretch = balancing_stretch(program, point.x, rough, (kept, jacobian), *asked)
        stretched = program._replace(stretch=stretch)
        units = from_slopes(stretched, point, rough, jacobian)
        return with_curvature(stretched, point, units, kept, rough.value), stretch

    units, stretch = when(measures, measure, (rough, course.stretch))
    course = course._replace(units=units, stretch=stretch)
    y = jnp.where(measures & course.is_warm, point.local.y / units.multipliers, y)
    unit = step_units(course.applied(program), units)
    return (
        point._replace(local=point.local._replace(y=y)),
        course,
        hessian.scaled(rough.value / units.value * curved * unit, curved * unit),
        jacobian.scaled(1 / units.constraints, unit),
    )


def _multipliers(program: Program, point: Point, course: Course, units: Units) -> Array:
    """Those that weigh the constraints' curvature. A pass starts from the user's units."""
    iterate = point.local
    cold = jnp.ones_like(iterate.y) * (jnp.any(point.grad != 0) & ~program.constraints.is_equality)
    first = jnp.where(course.is_warm, iterate.y / units.multipliers, cold)
    restoring = -residual(program, units, iterate, course.mu) / course.restoration.softness
    return jnp.where(
        course.phase == RESTORING, restoring, jnp.where(course.is_new, first, iterate.y)
    )


def _is_curved(program: Program, point: Point, course: Course) -> Array:
    """Past a bound the functions are extrapolated, and on it their curvature may be infinite."""
    is_held = jnp.logical_or(*program.on_variables(point.local.is_held)) | program.is_fixed()
    return (program.room(point.x) > 0) | ((course.phase == LANDING) & ~is_held)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _begun(program: Program, point: Point, course: Course, force: Array) -> tuple[Point, Course]:
    """The first gaps, duals, μ and funnel."""
    iterate, units, is_side = point.local, course.units, program.is_side()
    c = iterate.c / units.constraints
    distances = program.distances(point.x) / jnp.tile(step_units(program, units), 2)
    least = jnp.where(course.is_warm, jnp.minimum(PUSH, 0.1 * course.mu), PUSH)
    # x couldn't be pushed inside before its units were known. The steps take up the difference.
    inside = jnp.maximum(distances, course.balances * least)
    gaps = program.sides(inside, jnp.maximum(c, least)) + side_shift(course.mu)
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
    pulls = jacobian.transposed().mv(jnp.abs(y))
    work = tree.dot(x, eps**0.8 * pulls + eps**0.5 * hessian.mv(x))
    force = slopes + pulls + hessian.mv(close)
    force += floor * tree.max_abs(force * (room > 0)) + eps
    return Sizes(close, x + least, force, jacobian.mv(x + least), work)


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
    firmness = sizes.force / sizes.typical_x
    if form.split:
        # The multipliers of a long chain are far larger than the forces that they leave.
        firmness = jnp.minimum(firmness, _MOST_FIRMNESS * bending[1])
    damping = program.eps**_LANDING_DAMPING * firmness
    softness = program.on_rows(iterate.gaps / tree.nonzero(iterate.duals))
    softness += jnp.where(course.phase == RESTORING, course.restoration.softness, 0)
    diagonal = jnp.where(is_landing, damping, barrier)
    softness = jnp.where(is_landing, ~is_kept, softness)
    play = _PLAY * program.eps * sizes.rows / jnp.maximum(tree.max_abs(iterate.y), 1e-3)
    play *= iterate.errors.violation <= program.eps**0.75
    return System(form, hessian, jacobian, diagonal, softness, play, is_free, *bending)

"""A quadratic program's matrices, in units in which its sizes and slopes are about 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._linalg import tree
from ...._linalg.control import when
from ...._linalg.precision import FINE, HALF, ROUGH
from ...._sparsity.degree import degree_of
from ...optimality import Judged, Units, Yardsticks, kkt_errors
from ..newton.forms import Form, Matrix, entrywise
from ..newton.system import typical_curvature
from ..program import Program

_SLIGHT = 1e-3
"""A violation below this part of the other guess at the size of x is small only by chance."""


def is_quadratic(program: Program, x: Array) -> bool:
    """Whether the jaxprs show a quadratic objective and linear constraints."""
    return (
        degree_of(program.constraints.function, x) <= 1
        and degree_of(lambda x: program.objective.first_order(x).value, x) <= 2
    )


class Quadratic(NamedTuple):
    """Minimise g·u + ½uᵀHu subject to c + Ju, where x = origin + lengths·u.

    Nothing here depends on the start, so a resumed solve finds the same.
    """

    program: Program
    origin: Array
    units: Units
    hessian: Matrix
    jacobian: Matrix
    grad: Array
    c: Array
    distances: Array
    """Of the origin from each side, or 1 where there is none."""
    peaks: Array
    """Of H's rows."""
    is_convex: Array
    is_definite: Array
    """Whether H is, beyond all rounding. A point that meets the conditions is then the solution."""

    @staticmethod
    def of(program: Program, form: Form, like: Array) -> "Quadratic":
        objective, constraints = program.objective, program.constraints
        origin = program.clip(jnp.zeros_like(like))
        scale = objective.rescale(jnp.ones_like(like))
        free = scale * ~program.is_fixed()
        hessian = form.hessian(objective.second_derivative(origin, as_matrix=False).mv, origin)
        c, grad = constraints.function(origin), free * objective.gradient(origin)
        hessian = hessian.scaled(free, free)
        jacobian = form.jacobian(constraints, origin).scaled(jnp.ones_like(c), free)
        rows, peaks, slope = (
            tree.nonzero(jacobian.row_peaks()),
            hessian.row_peaks(),
            tree.max_abs(grad),
        )
        distances = program.sides(program.distances(origin) / jnp.tile(scale, 2), c / rows)
        distances = jnp.where(program.is_side(), distances, 0)
        room = jnp.sum(jnp.abs(distances)) / program.number_of_sides(c)
        # A variable with no curvature goes as far as the sides let it.
        is_linear = jnp.any((peaks == 0) & ~program.is_fixed()) & (room > 0)
        newton = jnp.where(is_linear, jnp.nan, slope / tree.max_abs(peaks))
        guess = jnp.fmin(newton, jnp.where(room > 0, room, jnp.nan))
        guess = jnp.where(guess < jnp.inf, guess, 1)
        violation = tree.max_abs(constraints.violations(c) / rows)
        size = tree.nonzero(
            jnp.where(violation > 0, jnp.maximum(violation, _SLIGHT * guess), guess)
        )
        curvature = typical_curvature(peaks, slope, size)
        ones = jnp.ones_like(like)

        def is_positive(sign: Array | int) -> Array:
            margin = sign * program.eps**FINE * tree.nonzero(peaks)
            return form.is_positive(hessian, jnp.where(program.is_fixed(), 1, margin))

        # This is on H as it was given, so that XLA can take it out of a loop of solves.
        is_definite = is_positive(-1)
        return Quadratic(
            program=program,
            origin=origin,
            units=Units(size, curvature * size * size, rows * size),
            hessian=hessian.scaled(ones / curvature, ones),
            jacobian=jacobian.scaled(1 / rows, ones),
            grad=grad / (curvature * size),
            c=c / (rows * size),
            distances=jnp.where(program.is_side(), distances / size, 1),
            peaks=peaks / curvature,
            is_convex=when(~is_definite, lambda no: is_positive(~no), is_definite),
            is_definite=is_definite,
        )

    @property
    def lengths(self) -> Array:
        return self.program.lengths(self.units)

    def lagrangian_grad(self, u: Array, y: Array) -> Array:
        return self.grad + self.hessian.mv(u) - self.jacobian.rmv(y)

    def sides_at(self, u: Array, moves: Array) -> Array:
        """The distances from them. `moves` is Ju."""
        return self.distances + self.program.is_side() * self.program.sides(
            self.program.inward(u), moves
        )

    def judge(self, x: Array, y: Array) -> tuple[Judged, Array, Array]:
        """By the user's own functions. Also c, and whether large multipliers excuse its errors."""
        program, units, eps = self.program, self.units, self.program.eps
        point, multipliers = program.objective.first_order(x), y * units.multipliers
        c, _, pull = program.constraints.linearise(x)
        stationarity, box = point.grad - pull(multipliers), program.as_box()
        stationarity = stationarity if box is None else box.reduce(x, stationarity)
        sizes = jnp.abs(x / self.lengths)
        sizes += eps**ROUGH * tree.max_abs(sizes)
        hessian, jacobian = entrywise(jnp.abs, self.hessian), entrywise(jnp.abs, self.jacobian)
        own = jnp.abs(point.grad * self.lengths / units.value) + hessian.mv(sizes)
        pulls = jacobian.rmv(jnp.abs(y))
        terms = own + pulls + eps**ROUGH * tree.max_abs(own)
        yardsticks = Yardsticks(units, self.lengths, terms, jacobian.mv(sizes))
        errors = kkt_errors(
            program.objective, program.constraints, point, c, multipliers, stationarity, yardsticks
        )
        excused = jnp.maximum(errors.relative, eps) * tree.dot(pulls, sizes)
        return Judged(point, errors), c, excused > eps**HALF * tree.dot(own, sizes)

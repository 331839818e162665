"""The point of the central path at a given μ, by Newton's primal-dual steps from the solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import loops, tree
from ..._linalg.control import count
from ..._linalg.precision import COARSE, HALF, ROUGH
from .newton.directions import reach
from .newton.forms import Form
from .newton.system import System, typical_curvature
from .program import Program

_MAX_STEPS, _TO_THE_BOUNDARY = 50, 0.9


class _Centring(NamedTuple):
    x: Array
    y: Array
    slacks: Array
    duals: Array
    error: Array
    steps: Array


def central_point(
    program: Program, form: Form, x: Array, y: Array, mu: Array
) -> tuple[Array, Array, Array]:
    """x, the multipliers, and whether they have been found."""
    objective, constraints, is_side = program.objective, program.constraints, program.is_side()
    is_free, one = ~program.is_fixed(), jnp.ones_like(mu)
    free, ones = is_free.astype(x.dtype), jnp.ones_like(y)

    def distances(x: Array, c: Array) -> Array:
        return jnp.where(is_side, program.sides(program.distances(x), c), 1)

    def advance(last: _Centring) -> _Centring:
        x, y, slacks, duals, _, steps = last
        c, grad, stiffness = constraints.function(x), objective.gradient(x), duals / slacks
        hessian = form.hessian(program.lagrangian_hessian(x, one, y), x).scaled(free, free)
        jacobian, peaks = form.jacobian(constraints, x).scaled(ones, free), hessian.row_peaks()
        curvature = typical_curvature(peaks, tree.max_abs(grad), tree.nonzero(tree.max_abs(x)))
        diagonal = jnp.add(*program.on_variables(stiffness))
        softness = program.on_rows(1 / tree.nonzero(stiffness))
        system = System(form, hessian, jacobian, diagonal, softness, is_free, peaks, curvature)
        misses = distances(x, c) - slacks
        pulls = is_side * (mu / slacks - stiffness * misses - duals)
        a = jnp.subtract(*program.on_variables(pulls + duals)) - grad + jacobian.rmv(y)
        b = jnp.where(constraints.is_equality, -c, program.on_rows(pulls) * softness)
        solved = system.solve(
            system.factor(0 * one), a, b, rtol=program.eps**COARSE, noise=None, wanted=steps >= 0
        )
        dx, dy = solved.solution[: len(x)], solved.solution[len(x) :]
        moves = is_side * program.sides(
            program.inward(dx), (program.on_rows(pulls) - dy) * softness
        )
        ds, dz = moves + misses, pulls - stiffness * moves
        part = jnp.minimum(
            reach(slacks, ds, _TO_THE_BOUNDARY), reach(tree.nonzero(duals), dz, _TO_THE_BOUNDARY)
        )
        # No slack is known better than x is.
        rounding = program.eps * tree.max_abs(x) * program.sides(1.0, jacobian.row_peaks())
        error = jnp.maximum(
            tree.max_abs(jnp.maximum(jnp.abs(ds) - 8 * rounding, 0) / slacks),
            tree.max_abs(dx) / tree.nonzero(tree.max_abs(x + dx)),
        )
        x, y, slacks, duals = tree.add_scaled((x, y, slacks, duals), part, (dx, dy, ds, dz))
        return _Centring(program.clip(x), y, slacks, duals, error + 0 * jnp.sum(dx), steps + 1)

    # An active side starts at the distance that its multiplier implies, and a weak one at √μ.
    c, _, pull = constraints.linearise(x)
    duals = jnp.maximum(program.sides(program.inward(objective.gradient(x) - pull(y)), y), 0)
    slacks = jnp.where(is_side, jnp.maximum(distances(x, c), mu / (duals + jnp.sqrt(mu))), 1)
    duals = is_side * mu / slacks
    y = jnp.where(constraints.is_equality, y, program.on_rows(duals))
    last = loops.while_loop(
        lambda last: (last.error > program.eps**HALF) & (last.steps < _MAX_STEPS),
        advance,
        _Centring(x, y, slacks, duals, one, count()),
    )
    is_inside = jnp.all(distances(last.x, constraints.function(last.x)) > 0)
    return last.x, last.y, is_inside & (last.error <= program.eps**ROUGH)

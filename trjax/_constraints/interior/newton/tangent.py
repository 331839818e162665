"""The Newton system at a solution, on its active set, for implicit derivatives."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ...._linalg import loops, tree
from ...._linalg.control import count
from ...._linalg.precision import TIGHT
from ..program import Program
from .forms import Form
from .system import System, typical_curvature

_RESTARTS = 10

Inverse = Callable[[Array, Array], tuple[Array, Array]]
"""(rhs, wanted) ↦ the solution, and its residual beside the right-hand side."""


def kkt_inverse(
    program: Program,
    form: Form,
    point: tuple[Array, Array, Array],
    is_free: Array,
    is_active: Array,
) -> Inverse:
    """For [[W, −Jᵀ], [−J, 0]]. `point` holds x, the objective's gradient and the multipliers."""
    (x, grad, y), n, eps = point, program.size, program.eps
    free, kept = program.objective.rescale(is_free.astype(x.dtype)), is_active.astype(x.dtype)
    hessian = form.hessian(program.lagrangian_hessian(x, jnp.ones((), x.dtype), y), x)
    hessian = hessian.scaled(free, free)
    jacobian = form.jacobian(program.constraints, x).scaled(kept, free)
    peaks, rows = hessian.row_peaks(), kept / tree.nonzero(jacobian.row_peaks())
    size = tree.nonzero(tree.max_abs(program.objective.in_model_units(x)))
    slope = tree.max_abs(program.objective.rescale(grad))
    curvature = typical_curvature(peaks, slope, size)
    jacobian = jacobian.scaled(rows, jnp.ones_like(x))
    system = System(form, hessian, jacobian, 0 * x, 1 - kept, is_free, peaks, curvature)
    factored = system.factor(jnp.zeros_like(size))

    def inverse(rhs: Array, wanted: Array) -> tuple[Array, Array]:
        def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            solution, left, error, _, turn = carry
            rtol = eps**TIGHT / error
            found = system.solve(factored, left[:n], left[n:], rtol=rtol, noise=None, wanted=wanted)
            return solution + found.solution, found.residual, error * found.error, error, turn + 1

        def goes_on(carry: tuple[Array, ...]) -> Array:
            _, _, error, last, turn = carry
            return wanted & (error > eps**TIGHT) & (error < 0.9 * last) & (turn < _RESTARTS)

        scaled, one = jnp.concatenate([free, -rows]) * rhs, jnp.ones_like(size)
        first = (jnp.zeros_like(rhs), scaled, one, 2 * one, count())
        solution, _, error, _, _ = loops.while_loop(goes_on, advance, first)
        return jnp.concatenate([free, rows]) * solution, error

    return inverse

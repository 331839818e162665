"""A dense system of optimality conditions, which may be singular.

Dependent constraints leave the multipliers undetermined, and a symmetry or an unused variable x
itself. The solution of least norm is then right for every quantity that is well defined.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import dense, lapack, tree, varying
from .._linalg.control import when
from .._linalg.precision import COARSE, HALF, ROUGH
from .._linalg.tree import Vector
from .linear import or_nan

_RUIZ_SWEEPS = 3


def solve_conditions(
    hessian: Array,
    jacobian: Array,
    rhs: Array,
    kept: Array,
    trusted: Array,
    typical: Callable[[], Array],
) -> Array:
    """K⁺b for K = [[W, −Jᵀ], [−J, 0]], whose rows and columns that aren't `kept` are zero.

    `typical` gives the first block of b for an arbitrary change of the parameters. If that pushes x
    along a direction with no curvature, no derivative exists.
    """
    given = hessian, jacobian, rhs, kept, trusted
    hessian, jacobian, rhs, kept, trusted = varying.like(given, given)
    size, eps = len(hessian), tree.eps(hessian)
    w, j = lax.stop_gradient((hessian, jacobian))
    # Where constraints hold x, its curvature may be nil and yet say nothing of its unit.
    floor = (eps**ROUGH if len(j) else eps) * tree.nonzero(tree.max_abs(w))
    columns = lax.rsqrt(jnp.maximum(jnp.abs(jnp.diagonal(w)), floor + jnp.finfo(w.dtype).tiny))
    rows = 1 / tree.nonzero(jnp.max(jnp.abs(j * columns[None, :]), axis=1))
    w, j = dense.scale_both_sides(w, columns), rows[:, None] * j * columns[None, :]
    w, factors = dense.add_diagonal(w, ~kept[:size]), jnp.append(columns, rows)
    inverse, is_regular = _by_cholesky(w, j, kept[size:])

    def solve(_: Any, b: Array) -> Array:
        def if_singular(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # Unless it depends on the carry, XLA takes the decomposition ahead of `when`.
            _, hessian, jacobian = lax.optimization_barrier((carry, w, j))
            corner = jnp.diag(~kept[size:]).astype(b.dtype)
            matrix = jnp.block([[hessian, -jacobian.T], [-jacobian, corner]])
            return _least_norm(matrix, factors, kept * b, typical())

        regular = factors * inverse(kept * factors * b), is_regular
        solution, exists = when(trusted & ~is_regular, if_singular, regular)
        return or_nan(solution, b, trusted & exists)

    return lax.custom_linear_solve(
        lambda v: _times(hessian, jacobian, v), rhs, solve, symmetric=True
    )


def solve_saddle_matrix(
    matrix: Array, rhs: Vector, size: int, kept: Array, trusted: Array
) -> Vector:
    """K⁻¹b for any symmetric K = [[W, Jᵀ], [J, −C]] that determines its first `size` unknowns."""
    fixed, is_primal = lax.stop_gradient(matrix), jnp.arange(len(matrix)) < size
    factors = jnp.where(is_primal, lax.rsqrt(tree.nonzero(tree.max_abs(fixed[:size, :size]))), 0)
    peaks = jnp.max(jnp.abs(fixed * factors[None, :]), axis=1)
    factors = jnp.where(is_primal, factors, 1 / tree.nonzero(peaks))
    balanced = dense.add_diagonal(
        dense.scale_both_sides(fixed, factors) * kept[:, None] * kept[None, :], ~kept
    )
    probe = tree.scrambled_like(factors[:size])

    def solve(_: Any, b: Array) -> Array:
        solution, is_unique = _least_norm(balanced, factors, kept * b, probe)
        return or_nan(solution, b, trusted & is_unique)

    solution = lax.custom_linear_solve(
        lambda v: dense.matmul(matrix, v), tree.flatten(rhs), solve, symmetric=True
    )
    return tree.unflatten(solution, rhs)


def _times(hessian: Array, jacobian: Array, v: Array) -> Array:
    x, y = v[: len(hessian)], v[len(hessian) :]
    top = dense.matvec(hessian, x) - dense.matvec(jacobian.T, y)
    return jnp.append(top, -dense.matvec(jacobian, x))


def _by_cholesky(w: Array, j: Array, is_active: Array) -> tuple[Callable[[Array], Array], Array]:
    """From the factors of W + JᵀJ and of its Schur complement. Also whether both are safe."""
    size, matrix = len(w), w + dense.matmul(j.T, j)
    factor = dense.cholesky(matrix)
    if not len(j):
        return lambda b: dense.cholesky_solve(factor, b), _is_safe(factor, matrix)
    whitened = dense.solve_lower(factor, j.T)
    complement = dense.add_diagonal(dense.matmul(whitened.T, whitened), ~is_active)
    second = dense.cholesky(complement)

    def inverse(b: Array) -> Array:
        top = dense.solve_lower(factor, b[:size] - dense.matvec(j.T, b[size:]))
        y = -dense.cholesky_solve(second, b[size:] + dense.matvec(whitened.T, top))
        return jnp.append(
            dense.solve_lower(factor, top + dense.matvec(whitened, y), transpose=True), y
        )

    def refined(b: Array) -> Array:
        """The complement squares J's condition number."""
        first = inverse(b)
        return first + inverse(b - _times(w, j, first))

    return refined, _is_safe(factor, matrix) & _is_safe(second, complement)


def _is_safe(factor: Array, matrix: Array) -> Array:
    """The last pivot of a singular matrix may be many rounding units."""
    return jnp.all(jnp.diagonal(factor) ** 2 > tree.eps(factor) ** HALF * jnp.diagonal(matrix))


def _least_norm(matrix: Array, factors: Array, b: Array, typical: Array) -> tuple[Array, Array]:
    """A⁺b, and whether `typical` is in the range of A's first rows. `matrix` is FAF."""
    size, eps = len(typical), tree.eps(matrix)
    for _ in range(_RUIZ_SWEEPS):
        peaks = jnp.max(jnp.abs(matrix), axis=1)
        # A row of rounding errors stays as small as it is.
        more = lax.rsqrt(jnp.where(peaks > 8 * eps, peaks, 1))
        matrix, factors = dense.scale_both_sides(matrix, more), factors * more
    vectors, values = lapack.eigh(matrix)
    is_null = jnp.abs(values) <= 8 * len(matrix) * eps
    null = jnp.where(is_null[None, :], vectors[:size], 0)
    projector, push = dense.matmul(null, null.T), factors[:size] * typical
    exists = tree.max_abs(dense.matvec(projector, push)) <= eps**COARSE * tree.max_abs(push)

    # The norm that is least is that of x as the user has it.
    lengths = factors[:size] * (jnp.diagonal(projector) > eps**HALF)
    basis = (lengths / tree.nonzero(jnp.max(lengths)))[:, None] * projector
    gram = dense.cholesky(dense.add_diagonal(dense.matmul(basis.T, basis) - projector, 1.0))

    def across(v: Array) -> Array:
        along = dense.matvec(basis, dense.cholesky_solve(gram, dense.matvec(basis.T, v[:size])))
        return jnp.append(v[:size] - jnp.nan_to_num(along), v[size:])

    parts = dense.matvec(vectors.T, factors * across(b))
    return across(factors * dense.matvec(vectors, jnp.where(is_null, 0, parts / values))), exists

"""Fitting a solver's preconditioner, as the user wrote it, to the packed and scaled variables."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._linalg import tree
from ..._linalg.sparse.pattern import Pattern, fit_pattern
from ..._linalg.tree import Vector
from ..._subproblem.base import AbstractSolver
from ..._subproblem.krylov.base import preconditioner_of
from ..._subproblem.preconditioners import DiagonalPreconditioner, Fixed, IncompleteCholesky
from ..tracing.closures import convert_closure
from ..variables.layout import Layout


def bind_preconditioner(
    solver: AbstractSolver,
    layout: Layout,
    like: Vector,
    scale: Vector | None,
    pattern: Pattern | None,
) -> AbstractSolver:
    """The solver sees SHS in place of H, for the diagonal S of `scale`. `pattern` is a default."""
    if pattern is not None:
        pattern = fit_pattern(pattern, tree.size(like))
    given = bound = preconditioner_of(solver)
    if given is None:
        return solver
    if not isinstance(given, DiagonalPreconditioner | IncompleteCholesky):

        def unscale(v: Vector) -> Vector:
            return v if scale is None else jax.tree.map(jnp.divide, v, scale)

        def inverse(v: Vector) -> Vector:
            image = given(layout.unpack_step(unscale(v)))
            return unscale(layout.pack_step(image, "The result of `preconditioner`"))

        bound = Fixed(convert_closure(inverse, like))
    elif isinstance(given, DiagonalPreconditioner) and given.values is not None:
        values = layout.broadcast(given.values, "values")
        values = values if scale is None else tree.multiply(scale, tree.multiply(values, scale))
        bound = DiagonalPreconditioner(values)
    elif pattern := given.pattern or pattern:
        fitted = fit_pattern(pattern, tree.size(like))
        bound = eqx.tree_at(lambda p: p.pattern, given, fitted, is_leaf=lambda x: x is None)
    return eqx.tree_at(lambda s: s.preconditioner, solver, bound)

"""The covariance of a maximum-likelihood or least-squares estimate, on its active face."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._constraints.problem import Problem
from .._defaults.sizes import FACTORED_COLUMNS
from .._implicit.minimizer import Optimum, lagrangian_gradient
from .._linalg import tree
from .._linalg.columns import map_columns
from .._linalg.programs import can_trace
from .._linalg.tree import Vector
from .._models.fits.sum_of_squares import SumOfSquares
from .._operators.base import MAX_DENSE_SIZE, AbstractOperator
from .._operators.factored import Factored
from . import inverses
from .face import Face
from .robust import Moments, robust_rows, sandwich_root
from .spread import Spread

Kind = bool | Literal["absolute", "model"]

_VALLEY = 4
"""Along a flat valley that bends, a slope g that is left shows as a curvature of about g/x."""


class Noise(NamedTuple):
    """What makes the objective f a negative log-likelihood, which is f/`size`²."""

    size: Array
    spare: Array
    """The degrees of freedom with which that was estimated, or infinity if it is known."""


def of_likelihood(problem: Problem, found: Optimum, active: Array) -> tuple[Spread, Noise]:
    """The inverse of the Lagrangian's Hessian."""
    objective, x, constraints = problem.objective, found.x, problem.all_constraints()
    is_small = tree.size(x) <= FACTORED_COLUMNS

    def curvature(x: Vector) -> Array:
        parts = [objective]
        parts += [constraints.weighted(-found.multipliers, objective)] if constraints else []
        own = [_matrix(part.second_derivative(x, as_matrix=is_small), x) for part in parts]
        return sum(own[1:], own[0])

    if not can_trace(curvature, x):
        raise TypeError(
            "`covariance` needs second derivatives, and JAX can't take them here. Pass `hvp` or "
            "`hessian`. With Diffrax, `adjoint=diffrax.ForwardMode()` has them."
        )
    hessian = curvature(x)
    face = Face.at(problem, x, active, jnp.sqrt(jnp.abs(jnp.diagonal(hessian))))
    matrix, one = face.regular_matrix(hessian), jnp.ones((), hessian.dtype)
    if is_small:
        slopes = face.along(tree.flatten(lagrangian_gradient(problem, found))[None])[0]
        lengths = jnp.maximum(jnp.abs(tree.flatten(x)) / tree.nonzero(face.units), 1)
        doubt = lax.stop_gradient(_VALLEY * tree.max_abs(slopes / lengths))
        inverse = inverses.of_matrix(matrix, objective.eps, doubt)
    else:
        inverse = inverses.of_large_matrix(matrix, objective.eps)
    return face.spread(inverse, one), Noise(one, one * jnp.inf)


def of_fit(
    problem: Problem, x: Vector, active: Array, rows: Array | int, kind: Kind
) -> tuple[Spread, Noise]:
    """A multiple of (JᵀJ)⁻¹, or under a robust loss the estimate that `kind` names."""
    objective = problem.objective
    assert isinstance(objective, SumOfSquares)
    is_sandwich = objective.losses is not None and kind not in ("absolute", "model")
    residual, sandwich = objective.residual(x), None
    linear = objective if kind == "absolute" else objective.without_losses()
    if tree.size(x) > MAX_DENSE_SIZE:
        if is_sandwich:
            raise ValueError(
                f"The sandwich estimate takes at most {MAX_DENSE_SIZE} variables. Pass "
                '`covariance="model"` or `"absolute"`.'
            )
        normal = _matrix(linear.linearise(x).normal(), x)
        face = Face.at(problem, x, active, jnp.sqrt(jnp.diagonal(normal)))
        inverse = inverses.of_large_matrix(face.regular_matrix(normal), objective.eps)
        inverse = inverse._replace(rank=inverse.rank - jnp.sum(face.units == 0))
    else:
        jacobian = objective.jacobian(x)[1].T
        if (weights := linear.weigh(residual).weights) is not None:
            jacobian *= tree.flatten(weights)[:, None]
        # Equal columns keep the variables' units out of the decision on rank.
        face = Face.at(problem, x, active, Factored(jacobian).column_norms())
        jacobian = face.along(jacobian)
        sandwich = robust_rows(objective, residual, jacobian) if is_sandwich else None
        factor = face.regular_factor(jacobian if sandwich is None else sandwich[0])
        inverse = inverses.of_factor(factor, objective.eps)
    one = jnp.ones_like(objective.unit)
    if kind == "absolute":
        spread = face.spread(inverse, one)
        return spread._replace(units=spread.units / objective.unit), Noise(one, one * jnp.inf)
    rows = jnp.asarray(rows, one.dtype)
    spare = lax.stop_gradient(rows - (inverse.rank - face.dimension_lost)).astype(one.dtype)
    moments = Moments.of(objective, residual, rows, spare)
    if sandwich is not None:
        root = sandwich_root(inverse.root, *sandwich, 1 - spare / rows, moments.factor)
        inverse = inverse._replace(root=root)
    # With no row to spare, nothing is known of the data's errors.
    inverse = inverse._replace(unknown=jnp.where(spare > 0, inverse.unknown, jnp.nan))
    size = objective.unit * jnp.sqrt(lax.stop_gradient(moments.variance / moments.slope))
    return face.spread(inverse, one if is_sandwich else moments.factor), Noise(size, spare)


def _matrix(operator: AbstractOperator, like: Vector) -> Array:
    """Unlike a solver's, it may be large, as it is formed only once."""
    if operator.is_explicit:
        return operator.as_matrix(like)

    def column(index: Array) -> Array:
        return tree.flatten(operator.mv(tree.unit_vector(index, like)))

    return map_columns(column, tree.size(like))

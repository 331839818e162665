"""The subproblem for H = γI + VᵀEV, which has only k + 1 distinct eigenvalues.

Its iteration touches no vector of length n, which makes it several times as fast as `general.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import dense, rows, tree
from ..._linalg.precision import HALF
from ..._linalg.secular.decisions import Tolerances
from ..._linalg.secular.spectral import solve_diagonal
from ..._linalg.tree import Vector
from ..._operators.low_rank import Compact
from ..base import Candidate
from ..steps import from_secular


class Reduced(NamedTuple):
    """H and g in an eigenbasis. The last coordinate lies along `rest`, the part of g outside V."""

    values: Array
    grad: Array
    coefficients: Array
    rest: Vector


def reduce_uniform(hessian: Compact, grad: Vector) -> Reduced:
    gram = hessian.weighted_gram() if hessian.gram is None else hessian.gram
    values, coefficients = rows.spectrum_from_gram(gram, hessian.weights)
    direction, grad_norm = tree.normalize(grad)
    inside = dense.matvec(coefficients.T, hessian.project(direction))
    rest = tree.subtract(direction, rows.combine(dense.matvec(coefficients, inside), hessian.rows))
    # Pythagoras makes up for a slightly skew basis, but cancels when g lies almost within V.
    outside = 1 - jnp.sum(inside**2)
    outside = jnp.sqrt(jnp.where(outside > tree.eps(grad) ** HALF, outside, tree.dot(rest, rest)))
    return Reduced(
        values=hessian.diagonal + jnp.append(values, 0),
        grad=grad_norm * jnp.append(inside, outside),
        coefficients=coefficients,
        rest=tree.divide(rest, tree.nonzero(outside)),
    )


def solve_uniform(
    hessian: Compact, reduced: Reduced, radius: Array, tolerances: Tolerances
) -> Candidate:
    values, grad, coefficients, rest = reduced
    found = solve_diagonal(values, grad, radius, tolerances)
    inside = rows.combine(dense.matvec(coefficients, found.p[:-1]), hessian.rows)
    value = jnp.sum(found.p * (grad + 0.5 * values * found.p))
    p = tree.add_scaled(inside, found.p[-1], rest)
    return from_secular(found, p, value, tree.norm(found.p))

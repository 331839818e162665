"""The exact solver for the very small models of an outer iteration."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import dense, tree
from ..._linalg.control import count
from ..._linalg.dense.eigen import decompose
from ..._linalg.krylov.curvature import Curvature
from ..._linalg.precision import HALF
from ..._linalg.secular.decisions import Tolerances
from ..._linalg.secular.spectral import solve_diagonal
from ..._linalg.tree import Vector
from ..base import AbstractExactSolver, Candidate, Subproblem
from ..steps import from_secular

_DAMPING = 0.1
"""Where the Hessian is indefinite, the multiplier is at least this times max |gᵢ|/radius."""


class Eigenbasis(NamedTuple):
    like: Vector
    values: Array
    vectors: Array
    grad: Array


class Spectral(AbstractExactSolver):
    """The step of `MoreSorensen` from an eigendecomposition.

    It compiles to a quarter of the kernels, which for a few variables matters more than the
    arithmetic.

    It departs from that step where the Hessian is only just indefinite, as it is near a symmetry.
    The exact step would go to the boundary along it, for a gain that the function doesn't have. So
    the multiplier is at least a part of ‖g‖/radius.
    """

    needs_matrix: ClassVar[bool] = True

    def prepare(self, problem: Subproblem) -> Eigenbasis:
        values, vectors = decompose(problem.hessian.as_matrix(problem.grad))
        return Eigenbasis(
            problem.grad, values, vectors, dense.matvec(vectors.T, tree.flatten(problem.grad))
        )

    def known_curvature(self, work: Eigenbasis) -> Curvature:
        like, values, vectors, _ = work
        significant = values[0] < -(tree.eps(values) ** 2) * values[-1]
        direction = tree.unflatten(vectors[:, 0], like)
        return Curvature(direction, jnp.where(significant, values[0], 0), count())

    def least_curvature(self, work: Eigenbasis) -> Array:
        least = jnp.min(work.values)
        return jnp.where(least > tree.eps(least) ** HALF * jnp.max(work.values), least, 0)

    def solve(self, work: Eigenbasis, radius: Array, warm: None) -> tuple[Candidate, None]:
        like, values, vectors, grad = work
        damping = jnp.where(jnp.min(values) < 0, _DAMPING * (jnp.max(jnp.abs(grad)) / radius), 0)
        found = solve_diagonal(values + damping, grad, radius, Tolerances(easy=1e-4))
        value = jnp.sum(found.p * (grad + 0.5 * values * found.p))
        p = tree.unflatten(dense.matvec(vectors, found.p), like)
        return from_secular(found, p, value, tree.norm(found.p)), None

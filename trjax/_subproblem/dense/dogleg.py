"""Powell's dogleg."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import dense, lapack, tree
from ..._linalg.control import count, when
from ..._linalg.precision import HALF
from ..._linalg.secular.sphere import forward_crossing
from ..._linalg.tree import Vector
from ..base import AbstractSolver, Candidate, Subproblem, outcome
from ..steps import along_line, settle


class DoglegPath(NamedTuple):
    like: Vector
    matrix: Array
    grad: Array
    newton: Array


class Dogleg(AbstractSolver):
    """The path from 0 through the Cauchy point to the Newton step (Powell, 1970).

    It costs one Cholesky factorisation for all radii, and on the boundary it is not the optimum.
    Powell's path needs a positive definite H. For any other, the path here ends at the Newton step
    of H shifted by twice its leftmost eigenvalue, and is used where it beats the Cauchy point.
    """

    needs_matrix: ClassVar[bool] = True

    def prepare(self, problem: Subproblem) -> DoglegPath:
        matrix = problem.hessian.as_matrix(problem.grad)
        grad = tree.flatten(problem.grad)

        def shifted_factor(_: Array) -> Array:
            values = lapack.eigvalsh(matrix)
            floor = tree.eps(grad) ** HALF * tree.max_abs(values)
            return dense.cholesky(dense.add_diagonal(matrix, jnp.maximum(-2 * values[0], floor)))

        factor = dense.cholesky(matrix)
        factor = when(jnp.isnan(factor[-1, -1]), shifted_factor, factor)
        return DoglegPath(problem.grad, matrix, grad, -dense.cholesky_solve(factor, grad))

    def solve(self, work: DoglegPath, radius: Array, warm: None) -> tuple[Candidate, None]:
        like, matrix, grad, newton = work

        def curvature(v: Array) -> Array:
            return tree.dot(v, dense.matmul(matrix, v))

        direction, slope = tree.normalize(grad)
        cauchy = along_line(direction, slope, curvature(direction), radius)
        leg, _ = tree.normalize(newton - cauchy.p)
        reach = forward_crossing(
            1 - (cauchy.length / radius) ** 2, tree.dot(cauchy.p, leg) / radius
        )
        on_boundary = tree.norm(newton) > radius
        p = jnp.where(on_boundary, cauchy.p + radius * reach * leg, newton)
        p, value, length, multiplier = settle(
            p, tree.dot(grad, p), curvature(p), radius, on_boundary
        )
        bent = cauchy._replace(
            p=p, value=value, length=length, multiplier=multiplier, on_boundary=on_boundary
        )
        step = tree.where(value < cauchy.value, bent, cauchy)
        return step._replace(
            p=tree.unflatten(step.p, like),
            status=outcome(step.value, jnp.ones((), bool)),
            iterations=count(1),
        ), None

"""Models from the true Hessian."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .._defaults import solvers
from .._linalg import tree
from .._linalg.krylov.curvature import Curvature
from .._linalg.sparse.pattern import AUTO, Pattern, as_pattern, is_auto
from .._linalg.tree import Vector
from .._subproblem.base import AbstractSolver, check_count, check_solver
from .base import AbstractMethod, Model
from .objective import AbstractObjective, Point


class Newton(AbstractMethod):
    """Newton's method in a trust region.

    Before it reports convergence it looks for negative curvature, and follows any that it finds.
    Where its steps keep falling short, as on x⁴, it makes them up to three times as long within the
    region, unless it projects onto bounds or searches along the step. On up to 24 variables a step
    is slightly damped where the Hessian is only just indefinite, so that it follows no symmetry.

    Args:
        solver: The subproblem solver. The default is the exact step on a dense Hessian for up to 64
            variables or if you supply `hessian`. Beyond that it is `Steihaug()` on products, or
            with `gtol` truncated conjugate residuals, which aim at the gradient that `gtol` tests.
            From 1,001 to 200,000 variables it looks for a sparse Hessian, and turns to direct steps
            once the products cost more than a factorisation.
        sparsity: The Hessian's pattern, as for `IncompleteCholesky`, or "auto" to detect it, which
            reads concrete integer `args` too. Beyond 64 variables the steps are then direct. If the
            factor is too large they fall back on `IncompleteCholesky()`, or with `MoreSorensen()`
            the call raises. Any other solver hands the pattern to its preconditioner.
        bandwidth: Or the largest |i − j| of a nonzero entry, on the flattened variables. The
            default solver is then `Steihaug` with `IncompleteCholesky()`, exact on a band.
        curvature_steps: The limit on products in a matrix-free search for negative curvature. With
            k of them it finds eigenvalues below about −(4/k)² times the largest. By default k is a
            third of the products spent so far, from 40 to 1000, and 300 at a stationary start.
    """

    solver: AbstractSolver | None
    pattern: Pattern | str | None
    curvature_steps: int | None

    is_second_order: ClassVar[bool] = True
    knows_curvature: ClassVar[bool] = True

    def __init__(
        self,
        solver: AbstractSolver | None = None,
        *,
        sparsity: Any = None,
        bandwidth: int | None = None,
        curvature_steps: int | None = None,
    ) -> None:
        check_solver(solver)
        if curvature_steps is not None:
            check_count(self, "curvature_steps", curvature_steps, least=0)
        self.solver, self.curvature_steps = solver, curvature_steps
        is_detected = is_auto(sparsity) and bandwidth is None
        self.pattern = AUTO if is_detected else as_pattern(sparsity, bandwidth)

    def choose_solver(self, objective: AbstractObjective, x: Vector) -> AbstractSolver:
        return self.solver or self._default_solver(objective, x, has_gtol=False)

    def choose_solver_for_gtol(self, objective: AbstractObjective, x: Vector) -> AbstractSolver:
        solver = self.choose_solver(objective, x)
        if self.solver is not None or solver.needs_matrix:
            return solver
        return self._default_solver(objective, x, has_gtol=True)

    def _default_solver(
        self, objective: AbstractObjective, x: Vector, has_gtol: bool
    ) -> AbstractSolver:
        return solvers.for_newton(
            tree.size(x),
            has_only_matrix=objective.has_only_matrix(),
            has_pattern=self.hessian_pattern() is not None,
            has_gtol=has_gtol,
        )

    def hessian_pattern(self) -> Pattern | None:
        return None if isinstance(self.pattern, str) else self.pattern

    def model(self, objective: AbstractObjective, point: Point, memory: None) -> Model:
        as_matrix = self.choose_solver(objective, point.x).needs_matrix
        hessian = objective.second_derivative(point.x, as_matrix=as_matrix).finite_part()
        is_dense = hessian.is_explicit
        return Model(
            hessian=hessian if objective.scale is None else hessian.scaled(objective.scale),
            grad=objective.rescale(point.grad),
            setup_products=tree.size(point.x) if is_dense else 0,
            counts_products=not is_dense,
        )

    def negative_curvature(self, model: Model, wanted: Array, effort: Array) -> Curvature:
        steps = self.curvature_steps
        if steps is None:
            # The solve's own work shows how ill-conditioned H is, unless there has been none.
            steps = jnp.where(effort == 0, 300, jnp.clip(effort // 3, 40, 1000))
        return model.hessian.negative_curvature(model.grad, wanted, steps)

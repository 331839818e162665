"""What the solvers that take a preconditioner share."""

from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from ..._linalg import tree
from ..._linalg.krylov.spaces import EUCLIDEAN, Space
from ..base import AbstractSolver, Subproblem
from ..preconditioners import AbstractPreconditioner


class AbstractPreconditionedSolver(AbstractSolver):
    preconditioner: eqx.AbstractVar[Any]
    """A user's function, until the entry point has made it an `AbstractPreconditioner`."""

    def __check_init__(self) -> None:
        given = self.preconditioner
        is_function = callable(given) and not isinstance(given, type)
        if not (given is None or is_function or isinstance(given, AbstractPreconditioner)):
            raise TypeError(
                "`preconditioner` must be a function v ↦ M⁻¹v, `trjax.DiagonalPreconditioner()` or "
                f"`trjax.IncompleteCholesky()`, not {given!r}."
            )

    def derivative_preconditioner(self) -> Any:
        return self.preconditioner


class KrylovWork(NamedTuple):
    problem: Subproblem
    space: Space
    products: int


class AbstractKrylovSolver(AbstractPreconditionedSolver):
    """Its iterates grow only in the preconditioner's norm, so that norm has to bound the region."""

    def prepare(self, problem: Subproblem) -> KrylovWork:
        if self.preconditioner is None:
            return KrylovWork(problem, EUCLIDEAN, 0)
        gathered, products = self.preconditioner.gather(problem.hessian, problem.grad)
        return KrylovWork(problem, Space(self.preconditioner.inverse(gathered, 0.0)), products)

    def setup_products(self, work: KrylovWork) -> int:
        return work.products

    def region_unit(self, work: KrylovWork) -> Array | float:
        if work.space.inverse is None:
            return 1.0
        descent, _ = work.space.normalize(work.space.lift(work.problem.grad))
        return 1 / tree.nonzero(tree.norm(work.space.primal(descent)))


def preconditioner_of(solver: AbstractSolver | None) -> Any:
    return solver.preconditioner if isinstance(solver, AbstractPreconditionedSolver) else None

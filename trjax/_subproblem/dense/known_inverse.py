"""A step in O(n²) for a dense matrix whose inverse is known."""

from jax import Array

from ..._linalg import dense, tree
from ..._linalg.control import when
from ..._operators.base import Dense
from ..base import Candidate
from ..krylov.base import KrylovWork
from ..krylov.steihaug import Steihaug
from .dogleg import Dogleg, DoglegPath


class DenseWithInverse(Dense):
    """A positive definite matrix, whose inverse is about `inverse` / `factor`."""

    inverse: Array
    factor: Array


class DoglegOrSteihaug(Steihaug):
    """The dogleg where an inverse gives the Newton step, and `Steihaug` for any other matrix."""

    def solve(self, work: KrylovWork, radius: Array, warm: None) -> tuple[Candidate, None]:
        hessian, grad, _ = work[0]

        def iterate(_: Candidate | None) -> Candidate:
            return Steihaug.solve(self, work, radius, warm)[0]

        if not isinstance(hessian, DenseWithInverse):
            return iterate(None), None
        flat = tree.flatten(grad)
        newton = dense.matvec(hessian.inverse, flat) / -hessian.factor
        step, _ = Dogleg().solve(DoglegPath(grad, hessian.matrix, flat, newton), radius, None)
        # The inverse is updated apart from the matrix, so rounding can part the two.
        residual = tree.norm(flat + dense.matvec(hessian.matrix, newton))
        return when(~(residual <= 0.1 * tree.norm(flat)), iterate, step), None

"""The Newton step from a known inverse, which spares conjugate gradients most of their work."""

import jax.numpy as jnp
from jax import Array

from .._linalg import dense, tree
from .._linalg.control import when
from .._operators import Dense
from .base import Candidate
from .preconditioned import KrylovWork
from .steihaug import Steihaug


class DenseWithInverse(Dense):
    """A positive definite matrix, whose inverse is about `inverse` / `factor`."""

    inverse: Array
    factor: Array


class NewtonFirst(Steihaug):
    """`Steihaug`, unless the Newton step is known and lies inside the region."""

    def solve(self, work: KrylovWork, radius: Array, warm: None) -> tuple[Candidate, None]:
        hessian, grad, _ = work[0]

        def iterate(_: Candidate | None) -> Candidate:
            return Steihaug.solve(self, work, radius, warm)[0]

        if not isinstance(hessian, DenseWithInverse):
            return iterate(None), None
        flat = dense.matvec(hessian.inverse, tree.flatten(grad))
        p = tree.unflatten(flat / -hessian.factor, grad)
        image = hessian.mv(p)
        step = Candidate.of(p, tree.dot(p, tree.add_scaled(grad, 0.5, image)), products=1)
        # The inverse is updated apart from the matrix, so rounding can part the two.
        is_accurate = tree.norm(tree.add(grad, image)) <= 0.1 * tree.norm(grad)
        is_usable = jnp.logical_and(is_accurate, (step.length <= radius) & (step.value < 0))
        return when(~is_usable, iterate, step), None

"""The exact Gauss-Newton step, from a singular value decomposition of the Jacobian's factor."""

import jax.numpy as jnp

from ..._linalg import dense, tree
from ..._linalg.dense.jacobi import svd
from ..._operators.factored import Factored
from ..base import Subproblem
from .spectral import Eigenbasis, Spectral


class Singular(Spectral):
    """Where the Jacobian is rank deficient, the step is the shortest of the equally good ones."""

    def prepare(self, problem: Subproblem) -> Eigenbasis:
        hessian, grad, _ = problem
        assert isinstance(hessian, Factored)
        left, singular, right = svd(hessian.factor)
        is_real = singular > 4 * len(singular) ** 0.5 * tree.eps(singular) * jnp.max(singular)
        if hessian.residual is None:
            along = dense.matvec(right, tree.flatten(grad))
        else:
            along = singular * dense.matvec(left.T, hessian.residual)
        return Eigenbasis(grad, singular**2, right.T, jnp.where(is_real, along, 0))

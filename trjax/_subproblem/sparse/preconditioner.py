"""A complete sparse factor, as a preconditioner."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.cholesky.analysis import Analysis, Factor
from ..._linalg.sparse.indexing import take
from ..._linalg.tree import Vector
from ..._operators.base import AbstractOperator
from ..preconditioners import AbstractPreconditioner, Inverse


class SparseCholesky(AbstractPreconditioner):
    """`lacks_rows` says that the entries leave out a few dense terms, and so may be singular."""

    analysis: Analysis = eqx.field(static=True)
    lacks_rows: bool = eqx.field(static=True, default=False)

    def gather(self, hessian: AbstractOperator, like: Vector) -> tuple[Array, int]:
        return hessian.sparse_entries(self.analysis.pattern, like)

    def factor(self, entries: Array, shift: tree.Scalar) -> Factor:
        """The diagonal is raised a little more, so that a semidefinite matrix passes."""
        diagonal, eps = jnp.abs(take(entries, self.analysis.pattern.diagonal)), tree.eps(entries)
        if not self.lacks_rows:
            return self.analysis.factor(entries, shift + 16 * eps * diagonal)
        diagonal = jnp.where(diagonal > 0, diagonal, tree.nonzero(jnp.max(diagonal)))
        return self.analysis.factor(entries, shift + eps**0.7 * diagonal)

    def inverse(self, gathered: Array, shift: tree.Scalar) -> Inverse:
        factor = self.factor(gathered, shift)
        is_definite = factor.is_definite()

        def apply(v: Vector) -> Vector:
            flat = tree.flatten(v)
            return tree.unflatten(jnp.where(is_definite, factor.solve(flat), flat), v)

        return apply

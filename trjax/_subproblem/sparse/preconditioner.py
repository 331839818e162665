"""A complete sparse factor, as a preconditioner."""

import equinox as eqx
from jax import Array

from ..._linalg import tree
from ..._linalg.cholesky.analysis import AbstractAnalysis, AnyFactor
from ..._linalg.tree import Vector
from ..._operators.base import AbstractOperator
from ..preconditioners import AbstractPreconditioner, Inverse


class SparseCholesky(AbstractPreconditioner):
    """`lacks_rows` says that the entries leave out a few dense terms, and so may be singular."""

    analysis: AbstractAnalysis = eqx.field(static=True)
    lacks_rows: bool = eqx.field(static=True, default=False)

    def gather(self, hessian: AbstractOperator, like: Vector) -> tuple[Array, int]:
        return hessian.sparse_entries(self.analysis.pattern, like)

    def factor(self, entries: Array, shift: tree.Scalar) -> AnyFactor:
        return self.analysis.factor_shifted(entries, shift, lacks_rows=self.lacks_rows)

    def inverse(self, gathered: Array, shift: tree.Scalar) -> Inverse:
        return self.analysis.inverse(gathered, shift, lacks_rows=self.lacks_rows)

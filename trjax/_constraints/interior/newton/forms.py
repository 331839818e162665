"""The constraints' Jacobian J and the Lagrangian's Hessian W, and Cholesky on W + JᵀDJ."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._linalg import dense, tree
from ...._linalg.cholesky.analysis import Analysis, Factor
from ...._linalg.dense import batched
from ...._linalg.sparse.condensed import Condensed, Weights
from ...._linalg.sparse.indexing import add_in_order, take
from ...._linalg.sparse.pattern import Entries, shape_of
from ...._linalg.sparse.rectangular import Rectangular
from ...._operators.base import matrix_of
from ...problem import Constraints

_ROUNDING = 2
"""The diagonal is raised by so many rounding units, so that a semidefinite matrix passes."""


class DenseMatrix(NamedTuple):
    values: Array

    def mv(self, v: Array) -> Array:
        return dense.matvec(self.values, v)

    def rmv(self, v: Array) -> Array:
        """The product with the transpose, which XLA would otherwise form."""
        return self.transposed().mv(v) if len(v) <= dense.SUMMED else dense.matmul(v, self.values)

    def transposed(self) -> "DenseMatrix":
        return DenseMatrix(self.values.T)

    def scaled(self, left: Array, right: Array) -> "DenseMatrix":
        return DenseMatrix(left[:, None] * self.values * right[None, :])

    def row_peaks(self) -> Array:
        return jnp.max(jnp.abs(self.values), axis=1, initial=0)

    def row_sums(self) -> Array:
        return jnp.sum(self.values, axis=1)


class SparseMatrix(NamedTuple):
    values: Array
    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, ...]

    def mv(self, v: Array) -> Array:
        terms = self.values * take(v, self.columns)
        return add_in_order(jnp.zeros(self.shape[0], v.dtype), self.rows, terms)

    def rmv(self, v: Array) -> Array:
        return self.transposed().mv(v)

    def transposed(self) -> "SparseMatrix":
        return SparseMatrix(self.values, self.columns, self.rows, self.shape[::-1])

    def scaled(self, left: Array, right: Array) -> "SparseMatrix":
        return self._replace(values=take(left, self.rows) * self.values * take(right, self.columns))

    def row_peaks(self) -> Array:
        peaks = jnp.zeros(self.shape[0], self.values.dtype).at[self.rows]
        return peaks.max(jnp.abs(self.values), mode="promise_in_bounds")

    def row_sums(self) -> Array:
        return add_in_order(jnp.zeros(self.shape[0], self.values.dtype), self.rows, self.values)


Matrix = DenseMatrix | SparseMatrix


def entrywise(function: Callable[[Array], Array], matrix: Matrix) -> Matrix:
    return matrix._replace(values=function(matrix.values))


@dataclasses.dataclass(frozen=True)
class DenseForm:
    size: int

    @property
    def products(self) -> int:
        return self.size

    @property
    def split(self) -> int:
        return 0

    def jacobian(self, constraints: Constraints, x: Array) -> Matrix:
        return DenseMatrix(constraints.jacobian(x))

    def hessian(self, product: Callable[[Array], Array], x: Array) -> Matrix:
        return DenseMatrix(matrix_of(product, x))

    def factor(self, hessian: Matrix, diagonal: Array, jacobian: Matrix, weights: Weights) -> Any:
        rows = jacobian.values
        matrix = hessian.values + dense.matmul(rows.T, weights.whole[:, None] * rows)
        own = _ROUNDING * tree.eps(matrix) * jnp.abs(jnp.diagonal(matrix))
        return batched.cholesky(dense.add_diagonal(matrix, diagonal + own))

    def is_definite(self, factor: Any) -> Array:
        return jnp.all(jnp.diagonal(factor) > 0)

    def is_positive(self, hessian: Matrix, diagonal: Array) -> Array:
        return self.is_definite(batched.cholesky(dense.add_diagonal(hessian.values, diagonal)))

    def solve(self, factor: Any, a: Array, b: Array, weights: Weights) -> tuple[Array, Array]:
        return dense.cholesky_solve(factor, a), b


@dataclasses.dataclass(frozen=True, eq=False)
class SparseForm:
    lower: Entries
    """Of the Hessian."""
    rectangular: Rectangular
    condensed: Condensed
    analysis: Analysis

    @property
    def products(self) -> int:
        return int(self.lower.colouring.colours.max()) + 1

    @property
    def split(self) -> int:
        return self.condensed.split

    def jacobian(self, constraints: Constraints, x: Array) -> Matrix:
        pattern, (_, push, pull) = self.rectangular, constraints.products(x)
        values = pattern.values(push, pull, x.dtype)
        return SparseMatrix(values, pattern.rows, pattern.columns, (constraints.size, len(x)))

    def hessian(self, product: Callable[[Array], Array], x: Array) -> Matrix:
        (colours, colour, row), size = self.lower.colouring, len(x)
        seeds = jnp.arange(self.products)
        products = lax.map(lambda k: product((k == colours).astype(x.dtype)), seeds)
        rows, columns, sources = self._both_triangles
        values = take(products.ravel(), (colour * size + row)[sources])
        return SparseMatrix(values, rows, columns, (size, size))

    @functools.cached_property
    def _both_triangles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns = self.lower.rows, self.lower.columns
        below = np.flatnonzero(rows > columns)
        sources = np.append(np.arange(len(rows)), below)
        return np.append(rows, columns[below]), np.append(columns, rows[below]), sources

    def factor(self, hessian: Matrix, diagonal: Array, jacobian: Matrix, weights: Weights) -> Any:
        lower = hessian.values[: len(self.lower.keys)]
        entries = self.condensed.entries(lower, jacobian.values, weights)
        own = _ROUNDING * tree.eps(entries) * jnp.abs(take(entries, self.analysis.pattern.diagonal))
        return self.analysis.factor(
            entries, self.condensed.diagonal(diagonal, weights) + own
        ).values

    def is_definite(self, factor: Any) -> Array:
        return Factor(self.analysis, factor).is_definite()

    def is_positive(self, hessian: Matrix, diagonal: Array) -> Array:
        """Whether W plus this diagonal is definite, by the same factorisation with J = 0."""
        pattern, dtype = self.rectangular, diagonal.dtype
        ones = jnp.ones(shape_of(pattern.graph)[0], dtype)
        none = hessian._replace(values=jnp.zeros(len(pattern.rows), dtype))
        return self.is_definite(self.factor(hessian, diagonal, none, Weights(ones, 0.5 * ones)))

    def solve(self, factor: Any, a: Array, b: Array, weights: Weights) -> tuple[Array, Array]:
        """x for the right-hand side a + JᵀDb, and D(b − Jx). `b` is on the rows that are split."""
        rhs = self.condensed.right_side(a, b, weights)
        solution = Factor(self.analysis, factor).solve(rhs)
        return solution[: len(a)], self.condensed.forces(solution, b, weights)


Form = DenseForm | SparseForm

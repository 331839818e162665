"""The forms that a model's Hessian can take."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import dense, tree
from .._linalg.columns import map_columns
from .._linalg.krylov.curvature import Curvature, search_matrix, search_products
from .._linalg.sparse.pattern import Entries
from .._linalg.sparse.recovery import recover
from .._linalg.sparse.scattered import SparseMatrix
from .._linalg.tree import Vector

MAX_DENSE_SIZE = 5000


class AbstractChange(eqx.Module):
    """A change of variable p = Wq."""

    @abc.abstractmethod
    def step(self, q: Vector) -> Vector:
        """Wq."""

    @abc.abstractmethod
    def grad(self, g: Vector) -> Vector:
        """Wᵀg."""

    def times(self, matrix: Array, like: Vector) -> Array:
        """AW, for a matrix A on the flattened vector."""
        return jax.vmap(lambda row: tree.flatten(self.grad(tree.unflatten(row, like))))(matrix)


class AbstractOperator(eqx.Module):
    """A symmetric linear map on vectors."""

    is_explicit: ClassVar[bool] = False
    """Whether it holds the entries, so that a product costs no derivative."""

    is_split: ClassVar[bool] = False
    """Whether it keeps a stiff term apart, which only a solver that `takes_parts` can use."""

    @abc.abstractmethod
    def mv(self, v: Vector) -> Vector: ...

    def as_matrix(self, like: Vector) -> Array:
        return matrix_of(self.mv, like)

    def scaled(self, factors: Vector) -> "AbstractOperator":
        """SHS for the diagonal matrix S of these factors."""
        return Scaled(self, factors)

    def changed(self, change: AbstractChange, like: Vector) -> "AbstractOperator":
        """WᵀHW."""
        return _Changed(self, change)

    def sandwiched(self, outer: "AbstractOperator", like: Vector) -> "AbstractOperator":
        """THT, for a T that is the identity plus a low rank."""
        return self.changed(_Symmetric(outer), like)

    def projected(self, projector: "AbstractOperator", like: Vector) -> "AbstractOperator":
        """PHP, plus whatever curvature this form needs to keep a solver within the range of P."""
        return self.sandwiched(projector, like)

    def plus_diagonal(self, diagonal: Vector) -> "AbstractOperator":
        return Product(lambda v: tree.add(self.mv(v), tree.multiply(diagonal, v)))

    def is_valid(self) -> Array | bool:
        return True

    def main_diagonal(self, like: Vector) -> tuple[Vector, int]:
        """The diagonal, and the number of products that it took."""
        entries = map_columns(lambda i: _column(self.mv, like, i)[i], tree.size(like))
        return tree.unflatten(entries, like), tree.size(like)

    def sparse_entries(self, pattern: Entries, like: Vector) -> tuple[Array, int]:
        """The entries that the pattern names, and the number of products that they took."""
        matrix, products = recover(self.mv, like, pattern)
        assert isinstance(matrix, SparseMatrix)
        return matrix.values, products

    def restricted(self, free: Vector, filler: tree.Scalar) -> "AbstractOperator":
        """H on the free variables. The others are uncoupled, with `filler` if a form needs one."""

        def product(v: Vector) -> Vector:
            return jax.tree.map(jnp.where, free, self.mv(tree.mask(free, v)), tree.scale(filler, v))

        return Product(product)

    def negative_curvature(self, like: Vector, wanted: Array, max_steps: Array | int) -> Curvature:
        return search_products(self.mv, like, wanted, max_steps)

    def whole_gradient(self, grad: Vector) -> Vector:
        """The model's gradient, for a form that holds a part of it."""
        return grad

    def natural_units(self, shift: Array, like: Vector) -> Vector | None:
        """Factors that make H + shift·I well conditioned when `scaled`, if any are known."""
        return None

    def rough_inverse(self, shift: Array) -> Callable[[Vector], Vector] | None:
        """A preconditioner for H + shift·I, if this form can be factored."""
        return None

    def finite_part(self) -> "AbstractOperator":
        """A model with no curvature where H is NaN or infinite, so that a step still exists."""
        return Product(lambda v: jax.tree.map(_zero_unless_finite, self.mv(v)))


class Dense(AbstractOperator):
    """A symmetric matrix, which acts on the flattened vector."""

    matrix: Array

    is_explicit: ClassVar[bool] = True

    def mv(self, v: Vector) -> Vector:
        return tree.unflatten(dense.matmul(self.matrix, tree.flatten(v)), v)

    def as_matrix(self, like: Vector) -> Array:
        return self.matrix

    def main_diagonal(self, like: Vector) -> tuple[Vector, int]:
        return tree.unflatten(jnp.diagonal(self.matrix), like), 0

    def scaled(self, factors: Vector) -> "Dense":
        return Dense(dense.scale_both_sides(self.matrix, tree.flatten(factors)))

    def changed(self, change: AbstractChange, like: Vector) -> "Dense":
        return Dense(dense.symmetric_part(change.times(change.times(self.matrix, like).T, like)))

    def projected(self, projector: AbstractOperator, like: Vector) -> "Dense":
        kept = projector.as_matrix(like)
        stiffness = lax.stop_gradient(tree.nonzero(tree.max_abs(self.matrix)))
        inner = dense.matmul(kept, dense.matmul(self.matrix, kept))
        return Dense(dense.symmetric_part(inner + stiffness * dense.add_diagonal(-kept, 1.0)))

    def plus_diagonal(self, diagonal: Vector) -> "Dense":
        return Dense(dense.add_diagonal(self.matrix, tree.flatten(diagonal)))

    def restricted(self, free: Vector, filler: tree.Scalar) -> "Dense":
        is_free = tree.flatten(free)
        kept = jnp.where(is_free[:, None] & is_free[None, :], self.matrix, 0)
        return Dense(dense.add_diagonal(kept, jnp.where(is_free, 0, filler)))

    def negative_curvature(self, like: Vector, wanted: Array, max_steps: Array | int) -> Curvature:
        return search_matrix(self.matrix, like, wanted)

    def finite_part(self) -> "Dense":
        return Dense(_zero_unless_finite(self.matrix))


class Product(AbstractOperator):
    """A function v ↦ Hv, and its diagonal if that is known."""

    function: Callable[[Vector], Vector]
    diagonal: Vector | None = None

    def main_diagonal(self, like: Vector) -> tuple[Vector, int]:
        return super().main_diagonal(like) if self.diagonal is None else (self.diagonal, 0)

    def mv(self, v: Vector) -> Vector:
        return self.function(v)


class Scaled(AbstractOperator):
    inner: AbstractOperator
    factors: Vector

    def main_diagonal(self, like: Vector) -> tuple[Vector, int]:
        diagonal, products = self.inner.main_diagonal(like)
        return tree.multiply(self.factors, tree.multiply(diagonal, self.factors)), products

    def mv(self, v: Vector) -> Vector:
        return tree.multiply(self.factors, self.inner.mv(tree.multiply(self.factors, v)))


class _Changed(AbstractOperator):
    inner: AbstractOperator
    change: AbstractChange

    def mv(self, v: Vector) -> Vector:
        return self.change.grad(self.inner.mv(self.change.step(v)))


class _Symmetric(AbstractChange):
    operator: AbstractOperator

    def step(self, q: Vector) -> Vector:
        return self.operator.mv(q)

    def grad(self, g: Vector) -> Vector:
        return self.operator.mv(g)


def _zero_unless_finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def check_dense_size(size: int) -> None:
    if size > MAX_DENSE_SIZE:
        raise ValueError(
            f"This solver would form a dense {size} × {size} Hessian, and the limit is "
            f"{MAX_DENSE_SIZE} variables. Use a matrix-free `solver`, such as `trjax.GLTR()` or "
            "`trjax.Steihaug()`."
        )


def matrix_of(product: Callable[[Vector], Vector], like: Vector) -> Array:
    """The symmetric matrix of a linear function, from one product for each column."""
    size = tree.size(like)
    check_dense_size(size)
    return dense.symmetric_part(map_columns(functools.partial(_column, product, like), size))


def _column(product: Callable[[Vector], Vector], like: Vector, index: Array) -> Array:
    return tree.flatten(product(tree.unit_vector(index, like)))

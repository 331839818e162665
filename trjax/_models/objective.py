"""The function being minimised, and its derivatives."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import dense, tree, varying
from .._linalg.columns import map_columns
from .._linalg.tree import Vector
from .._operators.base import AbstractOperator, Dense, Product, check_dense_size, matrix_of

Autodiff = Literal["mixed", "reverse", "forward"]


class Point(NamedTuple):
    x: Vector
    value: Array
    grad: Vector
    local: Any = None
    """Whatever else the evaluation found that a model can use."""


class AbstractClosure(eqx.Module):
    """A traced function of the user's, with the arrays that it has captured."""

    captured: eqx.AbstractVar[list[Any]]
    program: eqx.AbstractVar[Any]


def closures_in(functions: Any) -> list[AbstractClosure]:
    nodes = jax.tree.leaves(functions, is_leaf=lambda node: isinstance(node, AbstractClosure))
    return [node for node in nodes if isinstance(node, AbstractClosure)]


class Conventions(eqx.Module):
    """What an objective shares with all that are made from it.

    Attributes:
        scale: The unit of each variable. Models and the region work in these units.
        eps: The rounding unit of the coarsest dtype among the variables and the value.
        unit: For a sum of squares, the power of two by which the residual is divided.
    """

    scale: Vector | None
    autodiff: Autodiff = eqx.field(static=True)
    eps: float = eqx.field(static=True)
    unit: Array | None = None


class AbstractObjective(eqx.Module):
    projects: ClassVar[bool] = False
    """Whether it moves x onto linear equalities before it evaluates."""

    @abc.abstractmethod
    def conventions(self) -> Conventions: ...

    @property
    def scale(self) -> Vector | None:
        return self.conventions().scale

    @property
    def autodiff(self) -> Autodiff:
        return self.conventions().autodiff

    @property
    def eps(self) -> float:
        return self.conventions().eps

    @abc.abstractmethod
    def evaluate(self, x: Vector) -> Point: ...

    def first_order(self, x: Vector) -> Point:
        """The value and the gradient, with no work for a model."""
        return Point(*self.evaluate(x)[:3])

    def gradient(self, x: Vector) -> Vector:
        return self.first_order(x).grad

    def magnitude(self, point: Point) -> Array:
        """The size of the terms in the value, which sets its rounding error."""
        return jnp.abs(point.value)

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        raise NotImplementedError

    def rough_hessian(self, x: Vector) -> AbstractOperator:
        """What a preconditioner is built from."""
        return self.second_derivative(x, as_matrix=False)

    def has_only_matrix(self) -> bool:
        """Whether the user gave the Hessian as a matrix, and in no other form."""
        return False

    def fitting_unit(self, x: Vector, unit: Array) -> Array:
        """This unit, or another if the residual's squares at x would be out of range in it."""
        return unit

    def in_unit(self, unit: Array | None) -> Self:
        return self if unit is None else eqx.tree_at(lambda o: o.conventions().unit, self, unit)

    def in_mode(self, autodiff: Autodiff) -> Self:
        conventions = dataclasses.replace(self.conventions(), autodiff=autodiff)
        return eqx.tree_at(lambda o: o.conventions(), self, conventions)

    def to_user(self, values: Vector) -> Vector:
        """Values or slopes of this objective, as those of the user's."""
        unit = self.conventions().unit
        return values if unit is None else tree.scale(unit, tree.scale(unit, values))

    def from_user(self, values: Vector) -> Vector:
        unit = self.conventions().unit
        return values if unit is None else tree.scale(1 / unit, tree.scale(1 / unit, values))

    def rescale(self, v: Vector) -> Vector:
        """A gradient in the model's units, or a model's step in those of x."""
        return v if self.scale is None else tree.multiply(self.scale, v)

    def in_model_units(self, x: Vector) -> Vector:
        return x if self.scale is None else jax.tree.map(jnp.divide, x, self.scale)


class AbstractWrapper(AbstractObjective):
    """An objective made from another, in the same units."""

    inner: AbstractObjective

    def conventions(self) -> Conventions:
        return self.inner.conventions()

    def has_only_matrix(self) -> bool:
        return self.inner.has_only_matrix()

    def fitting_unit(self, x: Vector, unit: Array) -> Array:
        return self.inner.fitting_unit(x, unit)


class Objective(AbstractObjective):
    """A scalar function of a vector. Whatever its callables capture is a leaf of this pytree.

    Attributes:
        fun: x ↦ (value, aux).
        grad: x ↦ gradient, if the user gave it.
        hvp: (x, v) ↦ Hv, if the user gave it.
        hessian: x ↦ matrix, if the user gave it.
    """

    fun: Callable[[Vector], tuple[Array, Any]]
    own: Conventions
    grad: Callable[[Vector], Vector] | None = None
    hvp: Callable[[Vector, Vector], Vector] | None = None
    hessian: Callable[[Vector], Array] | None = None

    def conventions(self) -> Conventions:
        return self.own

    def value(self, x: Vector) -> Array:
        return self.fun(x)[0]

    def evaluate(self, x: Vector) -> Point:
        if self.grad is not None:
            return Point(x, self.value(x), self.grad(x))
        if self.autodiff == "forward":

            def slope(index: Array) -> Array:
                return jax.jvp(self.value, (x,), (varying.like(x, tree.unit_vector(index, x)),))[1]

            return Point(x, self.value(x), tree.unflatten(map_columns(slope, tree.size(x)), x))
        return Point(x, *jax.value_and_grad(self.value)(x))

    def gradient(self, x: Vector) -> Vector:
        return self.evaluate(x).grad if self.grad is None else self.grad(x)

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        """The Hessian at x, in the form asked for if the user hasn't fixed it."""
        if as_matrix:
            check_dense_size(tree.size(x))
        if self.hessian is not None and (as_matrix or self.hvp is None):
            return Dense(dense.symmetric_part(self.hessian(x)))
        product = varying.taking(x, self._hessian_product(x))
        return Dense(matrix_of(product, x)) if as_matrix else Product(product)

    def has_only_matrix(self) -> bool:
        return self.hessian is not None and self.hvp is None

    def _hessian_product(self, x: Vector) -> Callable[[Vector], Vector]:
        if self.hvp is not None:
            return jax.tree_util.Partial(self.hvp, x)
        if self.autodiff == "forward":
            return lambda v: jax.jvp(self.gradient, (x,), (v,))[1]
        # Both keep the intermediate values at x, so that a product repeats none of that work.
        if self.autodiff == "reverse":
            _, pull_back = jax.vjp(self.gradient, x)
            return lambda v: pull_back(v)[0]
        return jax.linearize(self.gradient, x)[1]

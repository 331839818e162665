"""The objective ½ Σ C²ρ(|r|²/C²) of a residual r."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree, varying
from ..._linalg.columns import map_columns
from ..._linalg.control import by_platform
from ..._linalg.sparse.normal import JacobianPattern, normal_entries
from ..._linalg.tree import Vector
from ..._manifolds.chart import chart_in
from ..._operators.base import AbstractOperator, Product
from ..._operators.jacobian import Jacobian
from ..._operators.sparse import Sparse
from ..._sparsity.gathers import split_at_gathers
from ..objective import AbstractObjective, Conventions, Objective, Point
from ..symmetry import clean_slopes, firm_curvature, idle_columns
from .losses import BlockLoss
from .rows import by_rows, jacobian_of

Residual = list[Array]
"""Along axis 0 of each leaf lie the real part and, for a complex residual, the imaginary one."""


class Weighted(NamedTuple):
    """With w the weights, the gradient is Jᵀ`force` and the Gauss-Newton Hessian is Jᵀw²J."""

    value: Array
    force: Residual
    weights: Residual | None


class Linearised(NamedTuple):
    push: Callable[[Vector], Residual]
    """v ↦ wJv."""
    pull: Callable[[Residual], Vector]
    """Its transpose."""
    residual: Residual

    def normal(self) -> AbstractOperator:
        return Product(lambda v: self.pull(self.push(v)))

    def sparse(self, pattern: JacobianPattern, like: Vector) -> Sparse:
        halves = pattern.chain and split_at_gathers(self.push, like)
        entries = normal_entries(self.push, like, pattern, halves)
        return Sparse(self.normal().finite_part(), entries, pattern.normal)


class SumOfSquares(AbstractObjective):
    """`function` maps x to the residual and to whatever else is to be handed back with it."""

    function: Callable[[Vector], tuple[Residual, Any]]
    losses: list[BlockLoss | None] | None
    """One for each leaf, unless there is none at all."""
    own: Conventions
    rows: int = eqx.field(static=True)
    pattern: JacobianPattern | None = eqx.field(static=True, default=None)
    """Set only where a sparse factorisation will use it."""

    def conventions(self) -> Conventions:
        return self.own

    def residual(self, x: Vector) -> Residual:
        return tree.scale(1 / self.unit, self.function(x)[0])

    @property
    def unit(self) -> Array:
        assert self.own.unit is not None
        return self.own.unit

    def fitting_unit(self, x: Vector, unit: Array) -> Array:
        size, info = tree.max_abs(self.function(x)[0]), jnp.finfo(unit.dtype)
        fits = (info.tiny**0.25 * unit < size) & (size / unit < info.max**0.25)
        is_usable = (size > 0) & (size < jnp.inf)
        # The curvature is about (r/x)², which must be in range too.
        length = tree.max_abs(self.in_model_units(x))
        height = jnp.clip(jnp.sqrt(jnp.where(length > 0, length, size)), 1e-8, 1e6)
        fitting = tree.power_of_two(jnp.clip(size / height, info.tiny, 1 / info.tiny))
        return jnp.where(is_usable & ~fits, fitting, unit)

    def without_losses(self) -> "SumOfSquares":
        return dataclasses.replace(self, losses=None)

    def value_of(self, residual: Residual) -> Array:
        if self.losses is None:
            return 0.5 * tree.dot(residual, residual)
        pairs = zip(self.losses, residual, strict=True)
        return tree.total(
            [loss.value(r, self.unit) if loss else 0.5 * tree.dot(r, r) for loss, r in pairs]
        )

    def weigh(self, residual: Residual) -> Weighted:
        """A block of several rows has one weight, as in iteratively reweighted least squares."""
        if self.losses is None:
            return Weighted(self.value_of(residual), residual, None)
        forces, weights = [], []
        for loss, r in zip(self.losses, residual, strict=True):
            across, along = loss.curvatures(r, self.unit) if loss else (jnp.ones_like(r),) * 2
            curvature = along if loss and loss.is_scalar(r) else across
            forces.append(across * r)
            weights.append(jnp.broadcast_to(jnp.sqrt(jnp.maximum(curvature, 0)), r.shape))
        return Weighted(self.value_of(residual), forces, weights)

    def jacobian(self, x: Vector) -> tuple[Residual, Array]:
        """The residual, and the transpose of its Jacobian, by whichever mode takes fewer passes."""
        residual, transposed = self._jacobian(x)
        if (chart := chart_in(self.function)) is None:
            return residual, transposed
        norms = tree.unflatten(jnp.max(jnp.abs(transposed), axis=1), x)
        is_idle = tree.flatten(idle_columns(chart, norms, self.eps))
        return residual, jnp.where(is_idle[:, None], 0, transposed)

    def _jacobian(self, x: Vector) -> tuple[Residual, Array]:
        size = tree.size(x)
        if self.autodiff == "forward" or (self.autodiff == "mixed" and size <= self.rows):
            residual, push = jax.linearize(self.residual, x)

            def column(index: Array) -> Array:
                return tree.flatten(push(varying.like(x, tree.unit_vector(index, x))))

            if size > 16:
                return residual, map_columns(column, size)
            # Given all columns at once, a CPU repeats the residual's sines and the like for each.
            in_turn, at_once = functools.partial(jax.lax.map, column), jax.vmap(column)
            return residual, by_platform(jnp.arange(size), cpu=in_turn, accelerator=at_once)
        residual, pull = jax.vjp(self.residual, x)
        return residual, by_rows(varying.taking(residual, pull), residual).T

    def dense_model(self, x: Vector) -> Jacobian:
        """That of the weighted residual, whose weights stay as they are at x."""
        _, pull, residual = self.linearise(x)
        _, force, weights = self.weigh(residual)
        w = jnp.ones((), tree.dtype(x)) if weights is None else tree.flatten(weights)

        def change(p: Array) -> Array:
            moved = self.residual(tree.add(x, tree.unflatten(p, x)))
            return w * tree.flatten(tree.subtract(moved, residual))

        z = tree.flatten(force) / tree.nonzero(w)
        return Jacobian(jacobian_of(pull, residual), z, change, is_whole=True)

    def linearise(self, x: Vector) -> Linearised:
        if self.autodiff == "reverse":
            residual, pull = jax.vjp(self.residual, x)
            push = jax.tree_util.Partial(lambda v: jax.vjp(pull, residual)[1]((v,))[0])
        else:
            residual, push = jax.linearize(self.residual, x)
            pull = jax.linear_transpose(push, x)
        weights = self.weigh(residual).weights

        def weigh(r: Residual) -> Residual:
            return r if weights is None else tree.multiply(weights, r)

        return Linearised(
            varying.taking(x, lambda v: weigh(push(v))),
            varying.taking(residual, lambda r: pull(weigh(r))[0]),
            residual,
        )

    def rough_hessian(self, x: Vector) -> AbstractOperator:
        if self.pattern is None:
            return super().rough_hessian(x)
        return self.linearise(x).sparse(self.pattern, x)

    def evaluate(self, x: Vector) -> Point:
        if (chart := chart_in(self.function)) is None or self.autodiff == "forward":
            return self._as_scalar().evaluate(x)
        residual, pull = jax.vjp(self.residual, x)
        value, force, _ = self.weigh(residual)
        return Point(x, value, clean_slopes(chart, varying.taking(residual, pull), force, self.eps))

    def second_derivative(self, x: Vector, *, as_matrix: bool) -> AbstractOperator:
        if (chart := chart_in(self.function)) is None:
            return self._as_scalar().second_derivative(x, as_matrix=as_matrix)
        hessian = self._as_scalar().second_derivative(x, as_matrix=False)
        return firm_curvature(chart, hessian, x, self.eps, as_matrix=as_matrix)

    def _as_scalar(self) -> Objective:
        def fun(x: Vector) -> tuple[Array, None]:
            return self.value_of(self.residual(x)), None

        return Objective(fun, self.own)

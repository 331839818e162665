"""The solver of a minimisation whose Hessian has a sparse factor."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.sparse.indexing import take
from ..._linalg.tree import Vector
from ..base import AbstractSolver, Candidate, Hint, Subproblem, outcome
from .preconditioner import SparseCholesky
from .shifts import Scaled, search_shifts

_BRAKING, _RELEASE = 1e-4, 3
"""A fit's multiplier after its first poor step, beside the diagonal, and its fastest fall."""
_BOLD = 1e8
"""The first region leaves room for any Gauss-Newton step."""
_FLAT = 1e-13
"""Beside the diagonal, a fit's curvature is at least this. Even in float32, JᵀJv resolves it."""


class _Work(NamedTuple):
    problem: Subproblem
    entries: Array
    products: int


class SparseDirect(AbstractSolver):
    """The last step's multiplier suggests the first shift.

    A fit, which `is_convex`, takes full Gauss-Newton steps for as long as they do well. After the
    first that doesn't, its multiplier jumps, and then falls only slowly, as Marquardt's does. Among
    thousands of variables a few are barely determined, and a region alone would let those few take
    up all of its radius, and land in the basins of worse minimisers.
    """

    preconditioner: SparseCholesky
    is_convex: bool = eqx.field(static=True)

    def is_direct(self) -> bool:
        return True

    def first_reach(self) -> float:
        return _BOLD if self.is_convex else 1.0

    def derivative_preconditioner(self) -> SparseCholesky:
        return self.preconditioner

    def init(self, grad: Vector) -> Hint:
        """For a fit λ, which is 0 until it has braked. Otherwise λ·radius, which changes less."""
        return Hint(jnp.zeros((), tree.dtype(grad)))

    def prepare(self, problem: Subproblem) -> _Work:
        return _Work(problem, *self.preconditioner.gather(problem.hessian, problem.grad))

    def setup_products(self, work: _Work) -> int:
        return work.products

    def solve(self, work: _Work, radius: Array, warm: Hint) -> tuple[Candidate, Hint]:
        (hessian, like, forcing), entries, _ = work
        grad, eps = tree.flatten(like), tree.eps(like)
        slope = tree.norm(grad)
        unit = tree.nonzero(jnp.maximum(tree.max_abs(entries), slope / radius))
        length = jnp.maximum(slope / unit, eps**2 * radius)
        entries = entries / unit
        diagonal = take(entries, self.preconditioner.analysis.pattern.diagonal)
        # Rounding must not turn a flat direction into one that leads to the boundary.
        floor = (_FLAT if self.is_convex else 4 * eps) * jnp.abs(diagonal)
        problem = Scaled(
            lambda v: tree.flatten(hessian.mv(tree.unflatten(v, like))) / unit + floor * v,
            lambda shift: self.preconditioner.factor(entries, shift),
            grad / unit / length,
            radius / length,
            slope / unit / radius,
            braking=None,
        )
        wanted = jnp.ones((), bool) if forcing is None else forcing < 1
        if self.is_convex:
            braking = jnp.where(warm.value == 0, _BRAKING * jnp.mean(diagonal), 0)
            damping = jnp.fmax(warm.value / unit / _RELEASE, 0)
            problem, lower = problem._replace(braking=braking), jnp.zeros_like(unit)
            last = search_shifts(problem, damping, lower, damping, wanted)
            hint = unit * jnp.maximum(last.subspace.multiplier, eps**2 * (warm.value != 0))
        else:
            lower = jnp.maximum(-jnp.min(diagonal), 0)
            last = search_shifts(problem, warm.value / radius / unit, lower, None, wanted)
            hint = unit * last.subspace.multiplier * radius
        found = last.subspace
        value = (unit * length * found.value) * length
        step = Candidate(
            p=tree.unflatten(length * found.p, like),
            value=value,
            length=length * found.length,
            multiplier=unit * found.multiplier,
            on_boundary=found.on_boundary,
            hard_case=found.hard_case,
            status=outcome(value, last.is_solved),
            iterations=last.factors,
            products=last.products,
        )
        return step, Hint(jnp.where(wanted, hint, warm.value))

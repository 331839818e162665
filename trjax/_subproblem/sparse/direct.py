"""The solver of a minimisation whose Hessian has a sparse factor."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.sparse.indexing import take
from ..._linalg.tree import Vector
from ..._operators.sparse import Sparse
from ..base import AbstractSolver, Candidate, Hint, Subproblem, outcome
from .preconditioner import SparseCholesky
from .shifts import Scaled, search_shifts

_BRAKING, _RELEASE = 1e-4, 3
"""A fit's multiplier after its first poor step, beside the diagonal, and its fastest fall."""
_CLOSE, _MOST_HASTE = 0.03, 100
"""It falls faster the nearer a step's ratio is to 1, from this distance and up to this factor."""
_BOLD = 1e8
"""The first region leaves room for any Gauss-Newton step."""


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

    def learn(self, warm: Hint, ratio: Array) -> Hint:
        if not self.is_convex:
            return warm
        haste = jnp.clip(_CLOSE / jnp.abs(1 - ratio), 1, _MOST_HASTE)
        hint = jnp.maximum(warm.value / jnp.fmax(haste, 1), tree.eps(ratio) ** 2)
        return Hint(jnp.where(warm.value > 0, hint, warm.value))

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
        problem = Scaled(
            lambda v: tree.flatten(hessian.mv(tree.unflatten(v, like))) / unit,
            jnp.abs(diagonal),
            lambda shift: self.preconditioner.factor(entries, shift),
            grad / unit / length,
            radius / length,
            slope / unit / radius,
        )
        wanted = jnp.ones((), bool) if forcing is None else forcing < 1
        if self.is_convex:
            braking = jnp.where(warm.value == 0, _BRAKING * jnp.mean(diagonal), 0)
            damping = jnp.fmax(warm.value / unit / _RELEASE, 0)
            assert isinstance(hessian, Sparse) and hessian.height is not None
            height, lower = hessian.height / unit / length / length, jnp.zeros_like(unit)
            problem = problem._replace(braking=braking, height=height)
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

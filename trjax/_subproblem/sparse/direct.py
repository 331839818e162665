"""Moré and Sorensen's iteration on a sparse factor, as a step of a minimisation needs it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import tree
from ..._linalg.cholesky.analysis import Analysis, Factor
from ..._linalg.control import count, when
from ..._linalg.secular.decisions import zero_shift
from ..._linalg.sparse.indexing import take
from ..._linalg.tree import Vector
from ..base import AbstractSolver, Candidate, Hint, Subproblem, outcome
from .preconditioner import SparseCholesky
from .subspace import Subspace

_NEAR = 4
"""A factor serves the multipliers within this ratio of its shift."""
_ON_BOUNDARY, _INSIDE = 0.05, 1e-3
"""The parts of the model's fall that a step may leave."""
_PATIENCE = 4
"""So many solves cost about as much as a new factor."""
_MAX_SOLVES, _MAX_FACTORS = 100, 20
import os

_F = float(os.environ.get("FT", 1e-13))
_ON_BOUNDARY = float(os.environ.get("OB", _ON_BOUNDARY))


class _Work(NamedTuple):
    problem: Subproblem
    entries: Array
    products: int


class _Scaled(NamedTuple):
    """The subproblem on flat vectors, in units where neither H nor g is larger than about 1."""

    product: Callable[[Array], Array]
    grad: Array
    radius: Array


class _Search(NamedTuple):
    subspace: Subspace
    eigenvector: Array
    shift: Array
    lower: Array
    """No shift up to this makes the matrix definite."""
    upper: Array
    """The last that did."""
    failures: Array
    factors: Array
    products: Array
    is_solved: Array
    is_open: Array


class _Turn(NamedTuple):
    search: _Search
    bound: Array
    """No point of the region has a lower value."""
    number: Array
    goes_on: Array


class SparseDirect(AbstractSolver):
    """Each shift σ costs a factorisation of H + σI, and a failed one raises σ.

    It departs from the paper so that one factorisation is usually enough. The first σ comes from the
    last step. In place of Newton's update of σ, the step is the best one in a subspace that solves
    with the factor build, and its multiplier is the next σ. Inverse iteration adds the eigenvector
    of the hard case. The subspace sees H through true products, so it also makes up for what the
    factor lacks: digits, dense rows, or entries that the pattern has missed.
    """

    preconditioner: SparseCholesky
    is_convex: bool = eqx.field(static=True)

    @property
    def analysis(self) -> Analysis:
        return self.preconditioner.analysis

    def is_direct(self) -> bool:
        return True

    def derivative_preconditioner(self) -> SparseCholesky:
        return self.preconditioner

    def init(self, grad: Vector) -> Hint:
        """λ times the radius, which changes less than either."""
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
        diagonal = take(entries, self.analysis.pattern.diagonal)
        # Rounding must not turn a flat direction into one that leads to the boundary.
        floor = (_F if self.is_convex else 4 * eps) * jnp.abs(diagonal)

        def product(v: Array) -> Array:
            return tree.flatten(hessian.mv(tree.unflatten(v, like))) / unit + floor * v

        scaled = _Scaled(product, grad / unit / length, radius / length)

        def try_shift(search: _Search) -> _Search:
            factor = self.preconditioner.factor(entries, search.shift)
            is_definite = factor.is_definite()
            search = search._replace(factors=search.factors + 1)
            improved = self._improve(search, scaled, factor, is_definite)
            after = tree.where(
                is_definite, improved, self._retreat(improved, slope / unit / radius)
            )
            return after._replace(is_open=after.is_open & (after.factors < _MAX_FACTORS))

        zero = jnp.zeros_like(unit)
        lower = jnp.maximum(-jnp.min(diagonal), 0)
        shift = jnp.maximum(jnp.fmax(warm.value / radius / unit, 2 * lower), zero_shift(eps))
        is_wanted = jnp.ones((), bool) if forcing is None else forcing < 1
        start = _Search(
            Subspace.empty(scaled.grad),
            tree.scrambled_like(grad),
            *(shift, lower, zero + jnp.inf),
            *(count(), count(), count()),
            *(~is_wanted, is_wanted),
        )
        last = lax.while_loop(lambda search: search.is_open, try_shift, start)
        found = last.subspace
        p, multiplier = length * found.p, unit * found.multiplier
        value = (unit * length * found.value) * length
        step = Candidate(
            p=tree.unflatten(p, like),
            value=value,
            length=length * jnp.linalg.norm(found.kept[0]),
            multiplier=multiplier,
            on_boundary=found.on_boundary,
            hard_case=found.hard_case,
            status=outcome(value, last.is_solved),
            iterations=last.factors,
            products=last.products,
        )
        return step, Hint(jnp.where(is_wanted, multiplier * radius, warm.value))

    def _retreat(self, search: _Search, pull: Array) -> _Search:
        """After a failed factorisation. Each failure in a row is answered more boldly."""
        shift, failures, eps = search.shift, search.failures + 1, tree.eps(search.shift)
        least = 100 * eps if self.is_convex else jnp.clip(pull, eps**0.5, 1e-3)
        bolder = jnp.where(
            shift > zero_shift(eps), shift * _NEAR ** failures.astype(shift.dtype), least
        )
        bolder = jnp.minimum(bolder, jnp.sqrt(shift) * jnp.sqrt(search.upper))
        # A convex model fails only by rounding, and nothing is gained by locating that.
        lower = bolder if self.is_convex else shift
        return search._replace(shift=bolder, lower=lower, failures=failures)

    def _next_shift(self, search: _Search) -> Array:
        pole = search.lower if self.is_convex else jnp.sqrt(search.lower) * jnp.sqrt(search.shift)
        return jnp.maximum(
            jnp.maximum(search.subspace.multiplier, pole), zero_shift(tree.eps(pole))
        )

    def _improve(self, search: _Search, scaled: _Scaled, factor: Factor, wanted: Array) -> _Search:
        """Solve with one factor until the step is good enough, or calls for another shift."""
        shift, eps = search.shift, tree.eps(scaled.grad)

        def turn(last: _Turn) -> _Turn:
            search, old, is_first = last.search, last.search.subspace, last.number == 0
            misses_pole = (old.multiplier < search.lower) & (not self.is_convex)
            chases = misses_pole & ~is_first
            rhs = jnp.where(
                is_first, scaled.grad, jnp.where(chases, search.eigenvector, old.residual)
            )
            direction, growth = tree.normalize(factor.solve(rhs))
            energy = growth * tree.dot(rhs, direction)
            bound = jnp.where(is_first, -0.5 * (energy + shift * scaled.radius**2), last.bound)
            # The factor is stiffer than H + λI by up to this ratio, as far as the subspace knows.
            excess = jnp.fmax((shift + old.softest) / (old.multiplier + old.softest), 1)
            allowed = jnp.where(old.on_boundary, _ON_BOUNDARY, _INSIDE) * jnp.abs(old.value)
            is_small = ~is_first & ~chases & (0.5 * energy * excess <= allowed)

            def extend(carry: tuple[Subspace, Array]) -> tuple[Subspace, Array]:
                subspace, is_new = carry[0].extended(direction, scaled.product)
                return subspace.minimised(
                    scaled.grad, scaled.radius, is_convex=self.is_convex
                ), is_new

            new, is_new = when(~is_small, extend, (old, jnp.zeros((), bool)))
            search = search._replace(
                subspace=new,
                eigenvector=jnp.where(chases, direction, search.eigenvector),
                products=search.products + ~is_small,
            )
            is_optimal = new.on_boundary & (new.value <= (1 - _ON_BOUNDARY) * bound)
            work = jnp.linalg.norm(new.residual) * jnp.linalg.norm(new.kept[0])
            is_level = is_small | (work <= _INSIDE**2 * jnp.abs(new.value)) | (~is_new & ~is_first)
            ratio = self._next_shift(search) / shift
            # Only a factor shows that H + λI has no negative curvature outside the subspace.
            is_safe = self.is_convex | ((ratio * _NEAR >= 1) & (new.multiplier >= search.lower))
            is_solved = is_optimal | (is_level & is_safe)
            is_far = (ratio > _NEAR) | (ratio * _NEAR < 1) | ~is_safe
            number = last.number + 1
            moves_on = is_far & (
                (number >= _PATIENCE) | (is_level & (new.multiplier >= search.lower))
            )
            search = search._replace(is_solved=is_solved, is_open=~is_solved & moves_on)
            return _Turn(search, bound, number, ~is_solved & ~moves_on & (number < _MAX_SOLVES))

        start = _Turn(search, jnp.zeros_like(shift), count(), wanted)
        last = lax.while_loop(lambda last: last.goes_on, turn, start).search
        changes = {"shift": self._next_shift(last), "upper": shift, "failures": count()}
        return tree.where(wanted, last._replace(**changes), last)

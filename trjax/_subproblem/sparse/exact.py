"""The global solution for a sparse matrix, hard case included (Moré and Sorensen, 1983)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.cholesky.analysis import AnyFactor
from ..._linalg.control import when
from ..._linalg.krylov.shifted import Shifted
from ..._linalg.secular.decisions import Bracket, Tolerances, bisect, zero_shift
from ..._linalg.secular.factored import Search, run_search
from ..._operators.sparse import Sparse
from ..._results.status import Status
from ..base import AbstractExactSolver, Candidate, Subproblem
from ..certificate.bound import value_tolerance
from ..certificate.certified import certified
from ..dense.more_sorensen import MoreSorensen
from ..steps import from_secular, verified
from .discs import is_certain
from .preconditioner import SparseCholesky

_ROUNDING = 32
"""A bound on the factor's error, in rounding units of the diagonal."""


class _Columns(NamedTuple):
    factor: AnyFactor

    def is_definite(self) -> Array:
        return self.factor.is_definite()

    def solve(self, rhs: Array) -> Array:
        return self.factor.solve(rhs) if rhs.ndim == 1 else jax.vmap(self.solve, 1, 1)(rhs)


class _Matrix(NamedTuple):
    cholesky: SparseCholesky
    entries: Array
    diagonal: Array

    def factor(self, shift: Array) -> _Columns:
        return _Columns(self.cholesky.factor(self.entries, shift))


class SparseMoreSorensen(AbstractExactSolver):
    """What `MoreSorensen` stands for on a sparse matrix. Each multiplier costs a factorisation."""

    options: MoreSorensen
    cholesky: SparseCholesky

    def solve(self, work: Subproblem, radius: Array, warm: None) -> tuple[Candidate, None]:
        return self.solve_from(jnp.zeros_like(radius), work, radius), None

    def solve_from(self, multiplier: Array, work: Subproblem, radius: Array) -> Candidate:
        hessian, like, _ = work
        assert isinstance(hessian, Sparse)
        entries, (diagonal, discs), eps = hessian.entries, hessian.discs(), tree.eps(like)
        direction, slope = tree.normalize(tree.flatten(like))
        matrix_norm = jnp.max(jnp.abs(diagonal) + discs)
        unit = tree.nonzero(jnp.maximum(matrix_norm, slope / radius))
        pull, matrix = (
            slope / radius / unit,
            _Matrix(self.cholesky, entries / unit, diagonal / unit),
        )

        lower = -jnp.min(matrix.diagonal)
        upper = 1.01 * (pull + jnp.max(discs - diagonal, initial=0) / unit) + eps
        shift = jnp.fmax(multiplier / unit, jnp.maximum(pull - matrix_norm / unit, zero_shift(eps)))
        shift = jnp.where((lower < shift) & (shift < upper), shift, bisect(lower, upper))
        start = Search.start(Bracket(shift, lower, upper), tree.scrambled_like(direction))
        rtol = 0.0 if self.options.rtol is None else self.options.rtol
        tolerances = Tolerances(rtol, rtol, self.options.max_steps)
        found = run_search(start, matrix, direction, pull, tolerances)

        p = found.p * jnp.where(found.on_boundary, radius / tree.norm(found.p), slope / unit)
        found = found._replace(multiplier=unit * found.multiplier)
        step = from_secular(found, tree.unflatten(p, like), jnp.zeros_like(unit), tree.norm(p))
        step = verified(step, work, radius, rtol, matrix_norm)
        is_safe = (step.status == int(Status.CONVERGED)) & self._is_safe(
            step, work, radius, matrix, unit
        )

        def certify(step: Candidate) -> Candidate:
            system = Shifted(hessian.mv)
            return certified(self.options, step, system, like, radius, self.options.rtol)

        return when(~is_safe, certify, step)

    def _is_safe(
        self, step: Candidate, problem: Subproblem, radius: Array, matrix: _Matrix, unit: Array
    ) -> Array:
        """Whether rounding in the factors can't have mattered to the value.

        Either it is small even over the whole region, or the discs show the step to be right, or
        H + λI stays definite without it, and then that factor bounds what is left to gain.
        """
        hessian, grad, _ = problem
        eps, tolerance = tree.eps(grad), value_tolerance(grad, self.options.rtol)
        is_slight = _ROUNDING * eps * unit < tolerance * jnp.abs(step.value / radius) / radius

        def has_margin(_: Array) -> Array:
            p, length = tree.normalize(step.p)
            multiplier, sizes = step.multiplier / unit, jnp.abs(matrix.diagonal)
            factor = self.cholesky.analysis.factor(
                matrix.entries, multiplier - _ROUNDING * eps * sizes
            )
            force = tree.divide(tree.add_scaled(hessian.mv(p), 1 / length, grad), unit)
            residual = tree.flatten(tree.add_scaled(force, multiplier, p))
            noise = 3 * eps * tree.norm(sizes * tree.flatten(p) ** 2)
            gap = tree.dot(residual, factor.solve(residual)) + noise
            return factor.is_definite() & (
                gap <= tolerance * (-step.value / length / unit) / length
            )

        is_clear = is_slight | is_certain(step, problem, radius, None)
        return when(~is_clear, has_margin, is_clear)

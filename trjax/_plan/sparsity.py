"""The option `sparsity`, and its default: from a method to one that has its sparse solver."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._defaults import sizes, solvers, sparse
from .._inputs.mistakes.caller import warn
from .._linalg import tree
from .._linalg.cholesky.analysis import MAX_FACTOR_ENTRIES
from .._linalg.sparse.chain import Chain
from .._linalg.sparse.graphs import Graph
from .._linalg.sparse.normal import JacobianPattern
from .._linalg.sparse.pattern import (
    AUTO,
    Band,
    Entries,
    band_entries,
    check_size,
    pattern_of,
    positions_in,
    shape_of,
)
from .._linalg.tree import Vector
from .._models.fits.gauss_newton import GaussNewton
from .._models.fits.rows import has_samples
from .._models.fits.sum_of_squares import SumOfSquares
from .._models.newton import Newton
from .._models.objective import AbstractObjective
from .._operators.base import MAX_DENSE_SIZE
from .._sparsity.gathers import Halves, split_at_gathers
from .._sparsity.walk import Effort, find_pattern
from .._subproblem.base import AbstractSolver
from .._subproblem.dense.more_sorensen import MoreSorensen

THOROUGH = Effort(longest=5000, budget=10**9)
QUICK = Effort(longest=128, budget=3 * 10**8)
"""A default must recognise a dense problem at once."""
_DENSEST = 0.25
_CHAINED_ENTRIES, _CHAINED_TERMS = 20_000, 2**24
"""A smaller Jacobian isn't worth a second detection, and a larger one needs too large a table."""
_BACKWARD_COST, _FRONT_COST = 1.5, 0.5
"""Of a chain's passes, beside a forward pass through the whole residual."""

TOO_MUCH_FILL = (
    f"The sparse factor would hold more than {MAX_FACTOR_ENTRIES:,} numbers, which is the limit. "
    "Leave `solver` out to fall back on matrix-free steps, or pass `trjax.GLTR()`."
)


def jacobian_graph(objective: SumOfSquares, x: Vector, effort: Effort) -> Graph | None:
    return find_pattern(lambda v: objective.linearise(x).push(v), x, effort)


def hessian_graph(objective: AbstractObjective, x: Vector, effort: Effort) -> Graph | None:
    return find_pattern(lambda v: objective.second_derivative(x, as_matrix=False).mv(v), x, effort)


def with_sparsity(
    method: Any, objective: AbstractObjective, x: Vector, *, has_gtol: bool, has_box: bool = False
) -> tuple[Any, AbstractObjective]:
    """For a problem with no constraint but bounds."""
    if type(method) is Newton and not objective.has_only_matrix():
        return _for_newton(method, objective, x, has_gtol), objective
    if type(method) is GaussNewton and isinstance(objective, SumOfSquares):
        solver, pattern = _for_fit(method, objective, x, has_box)
        if solver is not None:
            return GaussNewton(solver), dataclasses.replace(objective, pattern=pattern)
    return method, objective


def if_sparse(graph: Graph | None) -> Graph | None:
    return graph if graph is not None and graph.nnz <= _DENSEST * np.prod(shape_of(graph)) else None


def _may_detect(method: Newton | GaussNewton, objective: AbstractObjective, x: Vector) -> bool:
    """Whether to look for a pattern unasked."""
    return method.solver is None and objective.autodiff != "forward" and not is_spread(x)


def is_spread(x: Vector) -> bool:
    """A factorisation would gather sharded variables."""
    return any(jax.typeof(leaf).sharding.mesh.size > 1 for leaf in jax.tree.leaves(x))


def _for_newton(method: Newton, objective: AbstractObjective, x: Vector, has_gtol: bool) -> Newton:
    pattern, solver, size = method.pattern, method.solver, tree.size(x)

    def rebuilt(solver: AbstractSolver | None, pattern: Any = None) -> Newton:
        parts = (solver, pattern)
        return eqx.tree_at(
            lambda m: (m.solver, m.pattern), method, parts, is_leaf=lambda x: x is None
        )

    def detect(effort: Effort) -> Entries | None:
        graph = if_sparse(hessian_graph(objective, x, effort))
        return None if graph is None else pattern_of(*positions_in(graph), size)

    if pattern is None:
        is_in_range = sizes.SPARSE_NEWTON_SIZES[0] < size <= sizes.SPARSE_NEWTON_SIZES[1]
        found = detect(QUICK) if is_in_range and _may_detect(method, objective, x) else None
        return rebuilt(sparse.default_for_newton(found, has_gtol=has_gtol)) if found else method
    is_direct = _takes_direct_steps(solver)
    if is_direct and size <= sizes.DENSE_NEWTON_SIZE:
        return rebuilt(solver) if pattern == AUTO else method
    if isinstance(pattern, str):
        pattern = detect(THOROUGH)
    if pattern is None or not is_direct or (isinstance(pattern, Band) and solver is None):
        return rebuilt(_fall_back(solver, size, is_dense=pattern is None), pattern)
    pattern = (
        band_entries(pattern, size) if isinstance(pattern, Band) else check_size(pattern, size)
    )
    direct = sparse.direct_for_newton(pattern)
    return rebuilt(direct) if direct else rebuilt(_fall_back(solver, size), pattern)


def _for_fit(
    method: GaussNewton, objective: SumOfSquares, x: Vector, has_box: bool
) -> tuple[AbstractSolver | None, JacobianPattern | None]:
    pattern, shape = method.pattern, (objective.rows, tree.size(x))

    def detect(effort: Effort) -> JacobianPattern | None:
        graph = if_sparse(jacobian_graph(objective, x, effort))
        if graph is None:
            return None
        return _with_chain(JacobianPattern.of(*positions_in(graph), shape), objective, x, effort)

    if pattern is None:
        is_large = not solvers.for_gauss_newton(*shape[::-1]).needs_matrix
        is_in_range = is_large and shape[1] <= sizes.SPARSE_FIT_SIZE
        if not (is_in_range and _may_detect(method, objective, x)):
            return None, None
        if found := detect(QUICK):
            return sparse.default_for_fit(found), found
        # A bent step would leave the box.
        return None if has_box else _for_dense_fit(objective, x), None
    pattern = pattern.checked(shape) if isinstance(pattern, JacobianPattern) else pattern
    if shape[1] <= sizes.DENSE_NEWTON_SIZE or not _takes_direct_steps(method.solver):
        return None, None
    pattern = pattern if isinstance(pattern, JacobianPattern) else detect(THOROUGH)
    direct = pattern and sparse.direct_for_fit(pattern)
    if direct is None:
        _fall_back(method.solver, shape[1], is_dense=pattern is None)
    return direct, pattern


def _with_chain(
    pattern: JacobianPattern, objective: SumOfSquares, x: Vector, effort: Effort
) -> JacobianPattern:
    """If the Jacobian is cheaper as the product of its parts before and after the gathers."""
    if pattern.graph.nnz < _CHAINED_ENTRIES or objective.autodiff != "mixed":
        return pattern

    def halves() -> Halves:
        return split_at_gathers(objective.linearise(x).push, x)

    middle = jax.eval_shape(lambda: halves().front(x))
    if len(middle) == len(x):
        return pattern
    back = find_pattern(lambda middle: halves().back(middle), middle, effort)
    front = find_pattern(lambda v: halves().front(v), x, effort)
    if back is None or front is None:
        return pattern
    chain = Chain.of(back, front, np.diff(pattern.graph.indptr) > 0)
    # A column of B takes a pass for each of its entries, which is known without a colouring.
    if np.bincount(chain.back.indices).max() >= pattern.products or chain.terms > _CHAINED_TERMS:
        return pattern
    backward, forward = chain.passes
    is_cheaper = _BACKWARD_COST * backward + _FRONT_COST * forward < pattern.products
    return dataclasses.replace(pattern, chain=chain) if is_cheaper else pattern


def _for_dense_fit(objective: SumOfSquares, x: Vector) -> AbstractSolver | None:
    return solvers.for_dense_jacobian(
        tree.size(x), objective.rows, lambda: has_samples(lambda: objective.linearise(x)[1:])
    )


def solver_for_matrix(solver: AbstractSolver | None, pattern: Entries) -> AbstractSolver | None:
    """The exact sparse solver for `solve_subproblem`, where it is asked for or pays."""
    if pattern.size <= sizes.DENSE_NEWTON_SIZE or not _takes_direct_steps(solver):
        return None
    exact = sparse.for_subproblem(pattern, solver if isinstance(solver, MoreSorensen) else None)
    if exact is None:
        _fall_back(solver, pattern.size)
    return exact


def _takes_direct_steps(solver: AbstractSolver | None) -> bool:
    return solver is None or isinstance(solver, MoreSorensen)


def _fall_back(
    solver: AbstractSolver | None, size: int, *, is_dense: bool = False
) -> AbstractSolver | None:
    if isinstance(solver, MoreSorensen) and size > MAX_DENSE_SIZE:
        raise ValueError(TOO_MUCH_FILL)
    if is_dense:
        warn(
            '`sparsity="auto"` has found no sparse pattern. If the indices are traced, pass the '
            "pattern that `trjax.find_sparsity` finds outside `jit`."
        )
    return solver

"""Whether a constrained problem takes the interior method, and in which form."""

import jax.numpy as jnp
from jax import Array

from .._constraints.interior.newton.forms import DenseForm, Form, SparseForm
from .._constraints.interior.program import Program
from .._constraints.problem import Problem
from .._defaults import sizes
from .._defaults.sparse import MAX_PAIRS
from .._linalg import tree
from .._linalg.cholesky.analysis import MAX_FACTOR_ENTRIES, analyse
from .._linalg.precision import TIGHT
from .._linalg.sparse.condensed import Condensed
from .._linalg.sparse.graphs import Graph
from .._linalg.sparse.pattern import Entries, pattern_of, positions_in
from .._linalg.sparse.rectangular import Rectangular
from .._linalg.tree import Vector
from .._operators.base import MAX_DENSE_SIZE
from .._solve.interior import InteriorPlan
from .._sparsity.walk import Effort, find_pattern
from .sparsity import QUICK, THOROUGH, is_spread

_DENSEST = 0.25
_SMOOTH_MODES = 0.01
"""A chain of N equalities has modes of 1/N². Its rows are split once δ is this part of that."""
_SPLIT_FILL, _PLAIN_FILL = 16, 2
"""The growth of the factor that is worth it, to split rows and to leave them unstretched."""
_CROSSINGS = 8
"""With more rows than this for each variable, stretching adds too many variables."""


def default_interior(problem: Problem, x: Vector, *, line_search: bool) -> InteriorPlan | None:
    """None leaves the problem to the augmented Lagrangian, which needs no matrix.

    That also keeps `linear_equality` at every iterate, can search along its steps, and leaves
    variables sharded.
    """
    is_served = problem.constraints is not None and problem.linear is None
    if not is_served or line_search or is_spread(x) or tree.size(x) > sizes.SPARSE_NEWTON_SIZES[1]:
        return None
    form = _form(Program.of(problem, x), tree.flatten(x), QUICK, sizes.DENSE_INTERIOR_SIZE)
    return form and InteriorPlan(form)


def asked_interior(problem: Problem, x: Vector, *, is_thorough: bool) -> InteriorPlan:
    effort = THOROUGH if is_thorough else QUICK
    form = _form(Program.of(problem, x), tree.flatten(x), effort, MAX_DENSE_SIZE)
    if form is None:
        raise ValueError(
            "`InteriorPoint` has found no usable sparsity, and this problem is too large for dense "
            'matrices. If its indices are in `args`, pass `sparsity="auto"`. Otherwise use '
            "`trjax.AugmentedLagrangian()`, which is matrix-free."
        )
    return InteriorPlan(form)


def _form(program: Program, x: Array, effort: Effort, dense_size: int) -> Form | None:
    n, m = program.size, program.constraints.size
    may_be_sparse = n > sizes.SMALL_INTERIOR_SIZE and program.objective.autodiff != "forward"
    sparse = _sparse_form(program, x, effort) if may_be_sparse else None
    fits = n <= dense_size and m * n <= max(sizes.FACTORED_ENTRIES, dense_size**2)
    return sparse or (DenseForm(n) if fits else None)


def _sparse_form(program: Program, x: Array, effort: Effort) -> SparseForm | None:
    n, m = program.size, program.constraints.size
    y = jnp.full(m, x[0])  # Traced, so that the pattern holds for all multipliers.
    hessian = find_pattern(lambda v: program.lagrangian_hessian(x, x[0], y)(v), x, effort)
    if hessian is None:
        return None
    jacobian = find_pattern(lambda v: program.constraints.products(x).push(v), x, effort)
    if (
        jacobian is None
        or hessian.nnz > _DENSEST * n * n
        or jacobian.nnz > _DENSEST * n * max(m, n)
    ):
        return None
    lower, graph = pattern_of(*positions_in(hessian), n), Graph(jacobian).sorted_indices()
    form = _cheapest(lower, Rectangular(graph))
    equalities = program.constraints.equalities
    if form is None or program.eps**TIGHT * equalities**2 <= _SMOOTH_MODES:
        return form
    return _analysed(lower, form.rectangular, equalities, _within(form, _SPLIT_FILL)) or form


def _cheapest(lower: Entries, jacobian: Rectangular) -> SparseForm | None:
    """Sums along both the rows and the columns of a table, say, are far cheaper when stretched."""
    eager = None
    if jacobian.has_middling_rows and jacobian.graph.nnz <= _CROSSINGS * lower.size:
        eager = _analysed(lower, Rectangular(jacobian.graph, is_eager=True), 0, MAX_FACTOR_ENTRIES)
    return _analysed(lower, jacobian, 0, _within(eager, _PLAIN_FILL)) or eager


def _within(form: SparseForm | None, factor: int) -> int:
    entries = MAX_FACTOR_ENTRIES if form is None else factor * form.analysis.factor_entries
    return min(entries, MAX_FACTOR_ENTRIES)


def _analysed(
    lower: Entries, jacobian: Rectangular, split: int, max_entries: int
) -> SparseForm | None:
    if jacobian.pairs > MAX_PAIRS:
        return None
    condensed = Condensed(lower, jacobian, split)
    analysis = analyse(condensed.pattern, max_entries, condensed.negatives)
    return analysis and SparseForm(lower, jacobian, condensed, analysis)

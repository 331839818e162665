"""SciPy's `trf`, with a compiled residual and a compiled sparse Jacobian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

from benchmarks.harness.timing import Compiled, compile_ahead
from benchmarks.problems.cutest.sparse_hessian import greedy_colours
from benchmarks.problems.cutest.task import PEER_MAX_STEPS, Outcome, Prepared, Task

# Up to this size `trf` does better with a dense Jacobian, on which its steps are exact.
_ALWAYS_DENSE = 100


def prepare(task: Task, x_scale: float | str) -> Prepared:
    problem = task.problem
    residual, jacobian = compile_ahead(problem.residual, problem.x0), _jacobian(task)
    lower, upper = problem.bounds or (-np.inf, np.inf)
    # It refuses a variable whose bounds are equal.
    upper = np.where(lower < upper, upper, upper + 1e-12 * (1 + np.abs(upper)))

    def solve() -> Outcome:
        result = scipy.optimize.least_squares(
            lambda x: np.array(residual.call(x)),
            task.start,
            jacobian.call,
            (lower, upper),
            ftol=None,
            xtol=None,
            gtol=task.solver_gtol,
            x_scale=x_scale,
            max_nfev=PEER_MAX_STEPS,
        )
        x = np.where(result.active_mask < 0, lower, result.x)
        x = np.where(result.active_mask > 0, upper, x)
        counts = {"value_evals": result.nfev, "grad_evals": result.njev, "hvp_evals": 0}
        return Outcome(x, result.success, result.message, counts)

    return Prepared(solve, residual.seconds + jacobian.seconds)


def _jacobian(task: Task) -> Compiled:
    import trjax

    residual, x0 = task.problem.residual, task.problem.x0
    pattern = trjax.find_sparsity(residual, x0) if x0.size > _ALWAYS_DENSE else None
    if pattern is None or pattern.nnz > 0.3 * np.prod(pattern.shape):
        dense = compile_ahead(jax.jacfwd(residual), x0)
        return Compiled(lambda x: np.array(dense.call(x)), dense.seconds)
    entries = compile_ahead(_entries(residual, pattern), x0)
    structure = (pattern.indices, pattern.indptr)
    return Compiled(
        lambda x: scipy.sparse.csr_array((np.array(entries.call(x)), *structure), pattern.shape),
        entries.seconds,
    )


def _entries(residual: Any, pattern: scipy.sparse.csr_array) -> Callable[[jax.Array], jax.Array]:
    """Long rows come from reverse mode, and the others from coloured forward products."""
    (height, width), (rows, columns) = pattern.shape, pattern.nonzero()
    is_long = np.diff(pattern.indptr) > width // 10
    colours = greedy_colours(pattern[~is_long], np.zeros(width, bool))
    seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(float)
    picks = (np.flatnonzero(is_long)[:, None] == np.arange(height)).astype(float)
    in_long = len(seeds) * height + (np.cumsum(is_long) - 1)[rows] * width + columns
    places = np.where(is_long[rows], in_long, colours[columns] * height + rows)

    def entries(x: jax.Array) -> jax.Array:
        _, push = jax.linearize(residual, x)
        long = jax.vmap(jax.linear_transpose(push, x))(picks)[0]
        return jnp.append(jax.lax.map(push, seeds), long)[places]

    return entries

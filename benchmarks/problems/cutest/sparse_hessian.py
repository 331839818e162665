"""A compiled Hessian in coordinate form, for a peer that takes nothing but a matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from benchmarks.harness.timing import Compiled, compile_ahead
from benchmarks.problems.cutest.loader import Problem

# The pattern takes n products to find, and a fuller one couldn't be factored in time anyway.
_MAX_SIZE, _MAX_ENTRIES = 20_000, 3_000_000
_ALWAYS_DENSE = 50


class SparseHessian(NamedTuple):
    """The lower triangle. `entries` maps x to its values, at a cost of `products` products."""

    rows: np.ndarray
    columns: np.ndarray
    entries: Compiled
    products: int


def compile_hessian(problem: Problem, product: Compiled) -> SparseHessian | None:
    """None if the Hessian is too large. Columns that share no row share a product."""
    pattern = _pattern(problem, product)
    if pattern is None:
        return None
    # A nearly full row would force a colour on each column, so it is read from its own column.
    is_full = np.diff(pattern.indptr) > problem.n // 10
    colours = greedy_colours(pattern[~is_full], is_full)
    rows, columns = (part.astype(np.int64) for part in scipy.sparse.tril(pattern).nonzero())
    read_row, read_column = np.where(is_full[rows], (columns, rows), (rows, columns))
    seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(float)
    places = colours[read_column] * problem.n + read_row

    def entries(x: jax.Array) -> jax.Array:
        images = jax.vmap(jax.linearize(jax.grad(problem.fun), x)[1])(jnp.asarray(seeds))
        return images.ravel()[places]

    return SparseHessian(rows, columns, compile_ahead(entries, problem.x0), len(seeds))


def _pattern(problem: Problem, product: Compiled) -> scipy.sparse.csr_array | None:
    """The nonzeros at a random point near the start."""
    n = problem.n
    if n <= _ALWAYS_DENSE:
        return scipy.sparse.csr_array(np.ones((n, n)))
    if n > _MAX_SIZE:
        return None
    x0 = np.asarray(problem.x0)
    x = jnp.asarray(x0 + 0.1 * (1 + np.abs(x0)) * np.random.default_rng(0).uniform(-1, 1, n))
    found, total = [], 0
    for column in range(n):
        found.append(np.flatnonzero(product.call(x, np.eye(1, n, column)[0])))
        if (total := total + len(found[-1])) > _MAX_ENTRIES:
            return None
    starts = np.cumsum([0, *map(len, found)])
    pattern = scipy.sparse.csr_array((np.ones(total), np.concatenate(found), starts), (n, n))
    return (pattern + pattern.T + scipy.sparse.eye_array(n)).tocsr()


def greedy_colours(sparse_rows: scipy.sparse.csr_array, is_full: np.ndarray) -> np.ndarray:
    """A greedy colouring, in which each full column has a colour to itself."""
    own = int(is_full.sum())
    colours = np.where(is_full, np.cumsum(is_full) - 1, -1)
    clashes = (sparse_rows.T @ sparse_rows).tocsr()
    for column in np.flatnonzero(~is_full):
        taken = colours[clashes.indices[clashes.indptr[column] : clashes.indptr[column + 1]]]
        colours[column] = np.setdiff1d(np.arange(own, own + len(taken) + 1), taken)[0]
    return colours

"""A constrained problem's exact derivatives in coordinate form, for a peer and for the judge."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from benchmarks.harness.timing import Compiled, compile_ahead
from benchmarks.problems.cutest.loader import Problem
from benchmarks.problems.cutest.sparse_hessian import greedy_colours

_ALWAYS_DENSE = 12


class Entries(NamedTuple):
    """`values` gives the entries at `rows` and `columns`."""

    rows: np.ndarray
    columns: np.ndarray
    values: Compiled
    products: int


def stacked(problem: Problem) -> Callable[[jax.Array], jax.Array]:
    """The equalities, and then the inequalities."""
    parts = [c for c in (problem.equality, problem.inequality) if c is not None]
    return lambda x: jnp.concatenate([c(x) for c in parts])


def count_rows(function: Callable | None, problem: Problem) -> int:
    return 0 if function is None else jax.eval_shape(function, problem.x0).size


def compile_jacobian(problem: Problem) -> Entries:
    """Short rows come from coloured products, and each long one from a reverse pass."""
    c = stacked(problem)
    m = count_rows(c, problem)
    pattern = _pattern(lambda x: (c(x), jnp.zeros(1)), problem, m + 1)[:m]
    lengths = np.diff(pattern.indptr)
    longest_first = np.argsort(-lengths, kind="stable")
    long = longest_first[: np.argmin(np.arange(m + 1) + np.append(lengths[longest_first], 0))]
    is_long = np.isin(np.arange(m), long)
    colours = greedy_colours(pattern[~is_long].astype(float), np.zeros(problem.n, bool))
    rows, columns = pattern.nonzero()
    number = colours.max() + 1
    pulled = number * m + (np.cumsum(is_long) - 1)[rows] * problem.n + columns
    places = np.where(is_long[rows], pulled, colours[columns] * m + rows)

    def values(x: jax.Array) -> jax.Array:
        push = jax.linearize(c, x)[1]
        pull = jax.linear_transpose(push, x)
        pushes = _map(lambda k: push((k == colours).astype(x.dtype)), np.arange(number))
        pulls = _map(lambda k: pull((k == jnp.arange(m)).astype(x.dtype))[0], np.sort(long))
        return jnp.concatenate([pushes, pulls])[places]

    return Entries(rows, columns, compile_ahead(values, problem.x0), int(number) + len(long))


def compile_lagrangian_hessian(problem: Problem) -> Entries:
    """The lower triangle for w·f + y·c, as a function of x, y and w."""
    c = stacked(problem)
    y = np.ones(count_rows(c, problem))

    def lagrangian(x: jax.Array, y: jax.Array, weight: jax.Array) -> jax.Array:
        return weight * problem.fun(x) + y @ c(x)

    pattern = _pattern(lambda x: lagrangian(x, y, 1.0), problem, problem.n).astype(float)
    is_full = np.diff(pattern.indptr) > problem.n // 10
    colours = greedy_colours(pattern[~is_full], is_full)
    rows, columns = scipy.sparse.tril(pattern).nonzero()
    read_row, read_column = np.where(is_full[rows], (columns, rows), (rows, columns))
    places = colours[read_column] * problem.n + read_row

    def values(x: jax.Array, y: jax.Array, weight: jax.Array) -> jax.Array:
        product = jax.linearize(lambda x: jax.grad(lagrangian)(x, y, weight), x)[1]
        seeds = np.arange(colours.max() + 1)
        return _map(lambda k: product((k == colours).astype(x.dtype)), seeds)[places]

    return Entries(
        rows, columns, compile_ahead(values, problem.x0, y, np.float64(1)), int(colours.max()) + 1
    )


def _map(function: Callable[[jax.Array], jax.Array], seeds: np.ndarray) -> jax.Array:
    if not len(seeds):
        return jnp.zeros(0)
    return jax.lax.map(function, jnp.asarray(seeds)).ravel()


def _pattern(function: Callable, problem: Problem, rows: int) -> scipy.sparse.csr_array:
    import trjax

    if problem.n > _ALWAYS_DENSE:
        try:
            return trjax.find_sparsity(function, problem.x0)
        except ValueError:  # It is dense.
            pass
    return scipy.sparse.csr_array(np.ones((rows, problem.n), bool))

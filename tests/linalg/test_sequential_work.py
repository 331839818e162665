"""The turns that a GPU would take one after another, counted on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import trjax
from benchmarks.device.counting import count
from trjax._linalg import tree
from trjax._linalg.cholesky.analysis import analyse
from trjax._linalg.control import computed_once
from trjax._linalg.dense.batched import orthonormal_factor
from trjax._linalg.dense.tall import right_singular
from trjax._linalg.sparse.indexing import add_in_order
from trjax._linalg.sparse.pattern import as_pattern


def test_the_counts_of_a_known_program():
    def program(x):
        x = jax.lax.while_loop(lambda x: x.sum() < 100, lambda x: 2 * x, x)
        return jax.lax.platform_dependent(x, cpu=jnp.negative, cuda=jnp.cumsum)

    result, counts = count(program, np.ones(2))
    assert result.tolist() == [64, 128] and (counts.turns, counts.kernels) == (7, 15)


def test_a_workaround_for_the_cpu_costs_no_turn():
    assert count(lambda x: computed_once(lambda: jnp.sin(x)), 1.0)[1].turns == 0


@pytest.mark.slow
def test_a_sparse_factor_takes_turns_by_the_height_of_its_tree():
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(100, 100))
    matrix = scipy.sparse.kronsum(line, line).tocsr()
    pattern, x = as_pattern(matrix, None), np.linspace(0, 1, 10_000)
    analysis = analyse(pattern)

    def solve(entries, rhs):
        return analysis.factor(entries, jnp.zeros_like(rhs)).solve(rhs)

    given = matrix[pattern.rows, pattern.columns], matrix @ x
    found, counts = count(solve, *given)
    np.testing.assert_allclose(found, x, atol=1e-10)
    assert counts.turns < 250  # A CPU's schedule has over 2,000.


@pytest.mark.slow
def test_a_batch_of_tall_matrices_is_not_taken_lane_by_lane():
    matrices = np.random.default_rng(0).normal(size=(32, 5000, 9))
    assert count(jax.vmap(right_singular), matrices)[1].turns == 0


def test_a_long_sum_is_split_only_on_a_cpu():
    traced = jax.jit(jax.vmap(jax.grad(lambda x: tree.dot(x, x) ** 2))).trace(np.ones((2, 99)))
    for platform in ("cpu", "cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert ("stablehlo.optimization_barrier" in text) == (platform == "cpu")


def test_a_batch_of_orthonormal_factors_is_not_taken_lane_by_lane():
    matrices = np.random.default_rng(0).normal(size=(5, 4, 3))
    matrices[0], matrices[1, :, 1], matrices[2, :, 0] = 0, matrices[1, :, 0], 0
    q, counts = count(jax.vmap(orthonormal_factor), matrices)
    np.testing.assert_allclose(q.mT @ q, np.broadcast_to(np.eye(3), (5, 3, 3)), atol=1e-14)
    np.testing.assert_allclose(q @ jnp.triu(q.mT @ matrices), matrices, atol=1e-14)
    assert counts.turns == 0 and count(lambda a: jnp.linalg.qr(a)[0], matrices)[1].turns == 4


def test_sums_by_a_known_table_have_no_racing_scatter():
    rng = np.random.default_rng(0)
    index, terms = np.minimum(rng.geometric(0.2, 200), 29), rng.normal(size=(3, 200))

    def add(terms):
        return add_in_order(jnp.ones(30), index, terms)

    found, counts = count(jax.vmap(add), terms)
    np.testing.assert_allclose(found, [1 + np.bincount(index, row, 30) for row in terms])
    assert counts.scatter_adds == 0
    np.testing.assert_allclose(count(jax.grad(lambda t: add(t)[1]), terms[0])[0], index == 1)


@pytest.mark.slow
def test_an_iterative_step_on_a_sparse_matrix_has_no_racing_scatter():
    root = scipy.sparse.random_array((300, 300), density=0.01, rng=0)
    matrix = (root @ root.T + scipy.sparse.eye_array(300)).tocsr()

    def step(grad):
        return trjax.solve_subproblem(matrix, grad, 1e3, solver=trjax.GLTR(rtol=1e-10)).p

    found, counts = count(step, np.ones(300))
    np.testing.assert_allclose(matrix @ found, -1, rtol=1e-7)
    assert counts.scatter_adds == 1  # It finds the diagonal, and adds only zeros to each entry.

"""The turns that a GPU would take one after another, counted on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from benchmarks.device.counting import count
from trjax._linalg.cholesky.analysis import analyse
from trjax._linalg.control import computed_once
from trjax._linalg.dense.tall import right_singular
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

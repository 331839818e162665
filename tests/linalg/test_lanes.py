"""Batches that a single CPU runs a chunk at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from benchmarks.problems.batches import layers
from trjax._linalg.dense import batched
from trjax._linalg.lanes import CHUNK, in_chunks, while_in_chunks


@pytest.fixture(autouse=True)
def one_device(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)


def collatz_steps(number, factor):
    def step(carry):
        value, steps = carry
        return jnp.where(value % 2 == 0, value // 2, factor * value + 1), steps + 1

    return while_in_chunks(lambda carry: carry[0] > 1, step, (number, 0 * number), 4)[1]


def collatz_steps_in_python(number):
    steps = 0
    while number > 1:
        number, steps = 3 * number + 1 if number % 2 else number // 2, steps + 1
    return steps


@pytest.mark.quick
@pytest.mark.parametrize("lanes", [1, 8, 9, 61])
def test_each_lane_gets_its_own_turns(lanes):
    numbers = np.random.default_rng(lanes).integers(0, 40, lanes)
    expected = list(map(collatz_steps_in_python, numbers))
    assert jax.vmap(collatz_steps, (0, None))(numbers, jnp.array(3)).tolist() == expected
    assert jax.vmap(collatz_steps)(numbers, jnp.full(lanes, 3)).tolist() == expected


def test_a_batch_may_be_nested_or_have_no_work():
    numbers = np.arange(120).reshape(10, 12)
    found = jax.vmap(jax.vmap(lambda n: collatz_steps(n, 3)))(numbers)
    np.testing.assert_array_equal(found, np.vectorize(collatz_steps_in_python)(numbers))
    assert not jax.vmap(lambda n: collatz_steps(n, 3))(jnp.ones(20, int)).any()


def test_only_the_lanes_in_need_are_updated():
    values = jnp.arange(30.0)
    found = jax.vmap(lambda v: in_chunks(v % 3 == 0, jnp.negative, v, 4))(values)
    np.testing.assert_array_equal(found, np.where(values % 3 == 0, -values, values))


def test_a_large_batch_of_fits_has_the_closed_form_and_keeps_a_bad_lane_apart():
    times, rates = jnp.linspace(0, 1, 7), jnp.linspace(-6, 6, 2 * CHUNK + 5)

    def fit(rate):
        def residual(x):
            return x[0] * jnp.exp(x[1] * times) - 2 * jnp.exp(rate * times)

        return trjax.least_squares(residual, jnp.array([1.0, 0.0]))

    found = jax.vmap(fit)(rates.at[3].set(jnp.nan))
    is_good = np.arange(len(rates)) != 3
    np.testing.assert_array_equal(found.success, is_good)
    assert found.status[3] == trjax.Status.NONFINITE
    np.testing.assert_allclose(found.x[is_good, 1], rates[is_good], atol=1e-12)
    assert np.ptp(found.stats.steps[is_good]) > 5


@pytest.mark.quick
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_factors_across_the_lanes_are_those_of_lapack(dtype):
    """Normal equations would lose the second lane's last pivot, and the third is out of range."""
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    columns, z = rng.standard_normal((20, 3, 30)), rng.standard_normal((20, 30)).astype(dtype)
    columns[1, 2] = columns[1, 1] + eps**0.5 * columns[1, 2]
    columns[2] *= np.finfo(dtype).max ** 0.6
    columns = columns.astype(dtype)
    expected = np.linalg.qr(np.append(columns, z[:, None], axis=1).astype(float).mT, "r")[:, :-1]
    found = jax.jit(jax.vmap(batched.triangle))(columns, z)
    pivots = [np.abs(np.diagonal(r, 0, 1, 2)) for r in (found, expected)]
    np.testing.assert_allclose(*pivots, 10 * eps**0.5)
    np.testing.assert_allclose(np.abs(found[3:]), np.abs(expected[3:]), atol=100 * eps)

    matrices = (columns[3:] @ columns[3:].mT).astype(dtype)
    matrices[0] *= -1
    factors = jax.jit(batched._by_elimination)(matrices)
    assert np.isnan(factors[0]).any()
    np.testing.assert_allclose(factors[1:], np.linalg.cholesky(matrices[1:]), atol=100 * eps)


@pytest.mark.slow
def test_the_odd_lanes_of_a_batch_of_programs_get_a_general_pass():
    p, x, gradient = layers.draw(3 * CHUNK)
    p.c[0], p.q[1] = np.nan, p.q[1] - np.eye(20)
    p.g[2, 1], p.h[2, 1] = -p.g[2, 0], -p.h[2, 0] - 1
    run = jax.jit(lambda p: layers.with_gradient(layers.by_trjax, p))
    (found, slopes), success, _ = run(p)
    assert success.tolist() == [False, True, False] + [True] * (len(x) - 3)
    np.testing.assert_allclose(found[3:], x[3:], atol=1e-12)
    np.testing.assert_allclose(slopes.c[3:], gradient[3:], atol=1e-11)

"""Derivatives where the conditions are singular, smoothed ones, and layers in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks.problems.batches import layers
from trjax import InteriorPoint, least_squares, minimize

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])
PAIRS = np.triu_indices(13, 1)
pytestmark = pytest.mark.slow
MODES = jax.jacfwd, jax.jacrev


def onto_simplex(v, method=None):
    return minimize(
        lambda w: jnp.sum((w - v) ** 2),
        jnp.zeros_like(v),
        bounds=(0, 1),
        equality=lambda w: jnp.sum(w) - 1,
        method=method,
    )


@pytest.mark.quick
def test_dependent_active_constraints():
    v = np.float32([0.43831104, -1.787217, -0.5659293, -1.9348215, -0.56865674])
    assert_allclose(jax.jacrev(lambda v: onto_simplex(v).x)(v), 0, atol=1e-6)


@DTYPES
def test_an_unused_entry_stays_where_it_is(dtype):
    def factor(a):
        eye = jnp.eye(2, dtype=dtype)
        return minimize(lambda m: jnp.sum((jnp.tril(m) @ jnp.tril(m).T - a * eye) ** 2), eye).x

    for mode in MODES:
        assert_allclose(mode(factor)(np.array(4, dtype)), np.eye(2) / 4, atol=1e-5)


@pytest.mark.parametrize("size", [2, 200])
def test_a_redundant_variable_gets_the_least_norm(size):
    weights = np.arange(1.0, size + 1)

    def solve(theta):
        return minimize(lambda x: (weights @ x - theta) ** 2 + 1, jnp.zeros(size)).x

    assert_allclose(jax.jacfwd(solve)(3.0), weights / (weights @ weights), 1e-9)
    assert_allclose(jax.grad(lambda theta: weights @ solve(theta))(3.0), 1, 1e-9)


@pytest.mark.parametrize("size", [2, 200])
def test_a_minimiser_that_the_least_change_would_destroy_has_no_derivative(size):
    def solve(theta):
        return minimize(lambda x: (jnp.sum(x) - 1) ** 2 + theta * x[0], jnp.zeros(size)).x[0]

    assert np.isnan([mode(solve)(0.0) for mode in MODES]).all()


def test_a_bond_length_of_a_cluster_with_rigid_motions():
    rng = np.random.default_rng(0)
    start = 1.1 * np.indices((3, 3, 2)).reshape(3, -1).T[:13] + rng.normal(0, 0.1, (13, 3))

    def relaxed(depth, start):
        def energy(x):
            attraction = jnp.sum((x[PAIRS[0]] - x[PAIRS[1]]) ** 2, axis=1) ** -3
            return jnp.sum(jnp.where(PAIRS[0] == 0, depth, 1) * (attraction**2 - attraction))

        return minimize(energy, start).x

    def bond(depth, start):
        x = relaxed(depth, start)
        return jnp.linalg.norm(x[0] - x[1])

    both = jax.jit(jax.value_and_grad(bond))
    start = relaxed(1.0, start)
    difference = (both(1 + 1e-5, start)[0] - both(1 - 1e-5, start)[0]) / 2e-5
    assert_allclose(both(1.0, start)[1], difference, 1e-5)


@pytest.mark.parametrize("limit", [{"bounds": (0, None)}, {"inequality": lambda x: x}])
def test_smoothing_follows_the_central_path(limit):
    """The minimiser of ½(x − t)² − μ log x is (t + √(t² + 4μ))/2."""
    t, mu = np.array([-3, -0.1, 0, 0.1, 3]), 0.01

    def solve(t):
        return minimize(
            lambda x: 0.5 * (x - t) ** 2, 1.0, method=InteriorPoint(smoothing=mu), **limit
        ).x

    x, slopes = jax.jit(jax.vmap(jax.value_and_grad(solve)))(t)
    assert_allclose(x, np.maximum(t, 0), atol=1e-14)
    assert_allclose(slopes, 0.5 + 0.5 * t / np.sqrt(t**2 + 4 * mu), 1e-7)


@DTYPES
def test_smoothing_on_a_simplex_against_the_barrier_problem(dtype):
    v, mu = np.array([0.9, -1.0, 0.4, -0.2]), 0.01

    def central(v):
        def stationarity(w, v, y):
            return 2 * (w - v) - mu / w + mu / (1 - w) - y

        def at(y):
            return np.array(
                [scipy.optimize.brentq(stationarity, 1e-9, 1 - 1e-9, (e, y), 1e-15) for e in v]
            )

        return at(scipy.optimize.brentq(lambda y: at(y).sum() - 1, -9, 9, xtol=1e-15))

    expected = np.array([central(v + h) - central(v - h) for h in 1e-5 * np.eye(4)]).T / 2e-5
    found = jax.jacrev(lambda v: onto_simplex(v, InteriorPoint(smoothing=mu)).x)(v.astype(dtype))
    assert_allclose(found, expected, atol=1e-8 if dtype == "float64" else 1e-5)


def test_smoothing_a_long_monotone_fit_in_float32():
    """A shift of all the data shifts the fit by as much."""
    data = np.float32(np.linspace(0, 3, 150) + np.random.default_rng(0).standard_normal(150))

    def middle(v):
        method = InteriorPoint(smoothing=1e-3)
        return minimize(
            lambda x: jnp.sum((x - v) ** 2), 0 * v, inequality=jnp.diff, method=method
        ).x[75]

    assert_allclose(jax.grad(middle)(data).sum(), 1, 1e-2)


def test_smoothing_a_fit_on_a_curved_constraint():
    """The barrier problem's x solves x − t + 2μx/(r² − x²) = 0."""

    def solve(radius):
        ball, method = lambda x: radius**2 - x @ x, InteriorPoint(smoothing=0.05)
        sol = least_squares(
            lambda x: x - np.array([2.0, 0]), np.zeros(2), inequality=ball, method=method
        )
        return sol.x[0]

    def central(r):
        return scipy.optimize.brentq(
            lambda x: x - 2 + 0.1 * x / (r**2 - x**2), 0, r - 1e-9, xtol=1e-15
        )

    assert_allclose(jax.grad(solve)(1.0), (central(1 + 1e-5) - central(1 - 1e-5)) / 2e-5, 1e-6)
    with pytest.raises(ValueError, match="positive"):
        InteriorPoint(smoothing=0)


def test_a_batch_of_layers_in_float32():
    programs, x, gradient = layers.draw(200, "float32")
    (found, slopes), success, _ = jax.jit(lambda p: layers.with_gradient(layers.by_trjax, p))(
        programs
    )
    assert success.all() and all(np.isfinite(slope).all() for slope in slopes)
    assert_allclose(found, x, atol=1e-3)
    assert np.median(np.abs(slopes.c - gradient).max(axis=1)) < 1e-4

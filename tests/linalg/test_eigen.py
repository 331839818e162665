"""Small eigendecompositions, alone and in batches, against high precision."""

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import trjax
from trjax._linalg.dense import eigen

LANES = 24
BATCHED, ALONE = jax.jit(jax.vmap(eigen.decompose)), jax.jit(eigen.decompose)


@pytest.fixture(autouse=True)
def as_on_the_newest_jax(monkeypatch):
    monkeypatch.setattr(eigen, "_ROTATED_SIZE", 4)


def awkward_matrices(n, rng):
    """Random ones, and then zero, equal eigenvalues, rank 1 and a diagonal of zeros."""
    noise = rng.normal(size=(LANES, n, n))
    matrices = noise + noise.mT
    matrices[:4] = 0 * np.eye(n), np.eye(n), np.ones((n, n)), 1 - np.eye(n)
    return matrices


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_each_matrix_is_rebuilt_at_any_scale(n, dtype):
    rng, tol = np.random.default_rng(n), 20 * np.finfo(dtype).eps
    unscaled = awkward_matrices(n, rng)
    scales = np.finfo(dtype).max ** rng.uniform(-0.7, 0.7, (LANES, 1, 1))
    matrices = (scales * unscaled).astype(dtype)
    alone = map(np.array, zip(*map(ALONE, matrices), strict=True))
    for values, vectors in (map(np.array, BATCHED(matrices)), alone):
        assert values.dtype == vectors.dtype == dtype and (np.diff(values) >= 0).all()
        rebuilt = (vectors * values[:, None, :]) @ vectors.mT
        assert_allclose(rebuilt / scales, unscaled, 0, n * tol)
        assert_allclose(vectors.mT @ vectors - np.eye(n), 0, 0, tol)


@pytest.mark.parametrize(("dtype", "digits"), [("float32", 6), ("float64", 40)])
@pytest.mark.parametrize("n", [2, 3, 4])
def test_small_eigenvalues_keep_their_digits(n, dtype, digits):
    rng = np.random.default_rng(n)
    noise, units = rng.normal(size=(LANES, n, n)), 10 ** rng.uniform(-digits, digits, (LANES, n, 1))
    signs = rng.choice([-1, 1], (LANES, n, 1))
    matrices = (units * units.mT * (signs * np.eye(n) + 0.05 * (noise + noise.mT))).astype(dtype)
    with mpmath.workdps(200):
        exact = [list(map(float, mpmath.eigsy(mpmath.matrix(m.tolist()))[0])) for m in matrices]
    assert_allclose(BATCHED(matrices)[0], exact, 30 * np.finfo(dtype).eps)


@pytest.mark.parametrize("n", [2, 4])
def test_a_lane_does_not_depend_on_the_others(n):
    matrices = awkward_matrices(n, np.random.default_rng(0))
    matrices[5] = np.diag(np.arange(1.0, n + 1)) + 1e-9
    others = np.broadcast_to(matrices[5], matrices.shape).copy()
    others[0, 0, 1] = others[0, 1, 0] = np.nan
    for mixed, spoilt in zip(BATCHED(matrices), BATCHED(others), strict=True):
        assert np.array_equal(mixed[5], spoilt[5])
    assert np.isnan(BATCHED(others)[0][0]).all()


@pytest.mark.slow
def test_a_grid_of_saddles_in_unlike_units():
    units = np.array([1e-4, 1.0, 1e5])

    def solve(a, b):
        def fun(x):
            u, v, w = x / units
            return (u**2 - a) ** 2 + (v - b * u**2) ** 2 + (w - v) ** 2

        return trjax.minimize(fun, np.zeros(3))

    a, b = np.linspace(1, 4, 3), np.linspace(-2, 3, LANES)
    sol = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(a, b)
    assert sol.success.all()
    assert_allclose(sol.x[..., 2] / units[2], np.outer(a, b), 1e-7)

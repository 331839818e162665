"""Covariances against closed forms, and how they are shown."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import trjax
from trjax import least_squares, minimize, propagate

RNG = np.random.default_rng(0)
DATA, COUNTS = RNG.normal(3, 2, 200), np.array([3.0, 10, 7])
A, NOISE = RNG.normal(size=(40, 3)), RNG.normal(size=40)
Y = A @ [1, -2, 0.5] + NOISE


def normal(p, data):
    return jnp.sum(0.5 * ((data - p["mean"]) / p["width"]) ** 2 + jnp.log(p["width"]))


def linear(x):
    return A @ x - Y


@pytest.mark.parametrize(("dtype", "unit"), [("float64", 1e-9), ("float32", 1e3)])
def test_a_likelihood_has_the_inverse_of_its_information(dtype, unit):
    start = jax.tree.map(lambda v: np.asarray(v * unit, dtype), {"mean": 1, "width": 1})
    sol = minimize(normal, start, (unit * DATA).astype(dtype), covariance=True)
    error = unit * DATA.std() / np.sqrt([200, 400])
    assert sol.success and sol.covariance.dtype == dtype
    assert_allclose([sol.standard_errors[key] for key in start], error, 1e-5)
    assert_allclose(sol.covariance_tree["width"]["width"], error[1] ** 2, 2e-5)
    assert abs(sol.correlation["mean"]["width"]) < 1e-5


def test_without_the_option_there_is_none():
    sol = minimize(lambda x: x**2, 1.0)
    assert sol.covariance is sol.standard_errors is sol.correlation is sol.covariance_tree is None
    with pytest.raises(ValueError, match="covariance=True"):
        propagate(jnp.exp, sol)


@pytest.mark.parametrize(
    "options",
    [
        {"linear_equality": (np.ones(3), 1)},
        {"inequality": lambda p: (1 - p.sum() ** 2, p[0]), "bounds": (0, 1)},
        {"equality": lambda p: jnp.stack([p.sum() - 1, 2 - 2 * p.sum()])},
        {"manifold": trjax.manifolds.Simplex()},
    ],
)
def test_constrained_shares_have_the_multinomial_covariance(options):
    sol = minimize(lambda p: -COUNTS @ jnp.log(p), np.ones(3) / 3, covariance=True, **options)
    p = COUNTS / 20
    assert_allclose(sol.covariance, (np.diag(p) - np.outer(p, p)) / 20, 1e-7)


def test_the_curvature_of_a_constraint_counts():
    # The direction of a von Mises sample, whose log-likelihood is linear.
    sol = minimize(lambda x: -9 * x[0], [0.6, 0.8], equality=lambda x: x @ x - 1, covariance=True)
    assert_allclose(sol.standard_errors, [0, 1 / 3], 1e-9)


def test_a_constraint_carries_errors_to_a_variable_in_any_unit():
    def tied(x):
        return x[1] - 1e-18 * x[0]

    sol = minimize(lambda x: 2 * (x[0] - 1) ** 2, [1, 1e-18], equality=tied, covariance=True)
    assert_allclose(sol.standard_errors, [0.5, 0.5e-18], 1e-9)


def test_a_constrained_fit_gains_a_degree_of_freedom():
    sol = least_squares(linear, np.zeros(3), linear_equality=([1, 1, 0], 0), covariance=True)
    basis = np.array([[1, 0], [-1, 0], [0, 1]])
    _, (squares,), *_ = np.linalg.lstsq(A @ basis, Y)
    inner = squares / 38 * np.linalg.inv(basis.T @ A.T @ A @ basis)
    assert_allclose(sol.covariance, basis @ inner @ basis.T, 1e-9)


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-3}])
def test_only_what_the_data_leave_open_is_infinite(options):
    def cost(p):
        return jnp.exp(p["a"] * p["b"]) - 6 * p["a"] * p["b"] + 2 * p["c"] ** 2

    sol = minimize(cost, {"a": 1, "b": 0.3, "c": 1, "unused": 1}, covariance=True, **options)
    assert_allclose(jax.tree.leaves(sol.standard_errors), [np.inf, np.inf, 0.5, np.inf])
    assert np.isnan(sol.correlation["a"]["c"])
    _, errors = propagate(lambda p: (p["a"] * p["b"], p["a"] + p["c"]), sol)
    assert_allclose(errors, [6**-0.5, np.inf], 1e-3)


def test_a_lone_prior_keeps_its_error_under_a_robust_loss():
    for kind in (True, "model", "absolute"):
        sol = least_squares(
            lambda x: (x[0], x[1] - x[0] - DATA[:50] / 2), [1, 1], loss="huber", covariance=kind
        )
        assert_allclose(sol.standard_errors, 1, 0.15)


def test_hubers_model_based_covariance():
    keep = np.arange(40) > 3
    sol = least_squares(linear, np.zeros(3), loss="huber", mask=keep, covariance="model")
    r = np.asarray(sol.residual)[keep]
    inside = np.abs(r) <= 1
    k = 1 + 3 / 36 * inside.var() / inside.mean() ** 2
    factor = k**2 * np.sum(np.clip(r, -1, 1) ** 2) / 33 / inside.mean() ** 2
    assert_allclose(sol.covariance, factor * np.linalg.inv(A[keep].T @ A[keep]), 1e-9)


def test_a_large_fit_has_errors_too(monkeypatch):
    monkeypatch.setattr("trjax._uncertainty.covariance.MAX_DENSE_SIZE", 10)

    def walk(x):  # The last two variables matter only by their sum.
        return x[0] - NOISE[:2], jnp.diff(x[:-2]) - NOISE[3:], x[-1] + x[-2]

    sol = least_squares(walk, np.zeros(40), covariance=True)
    deviation = abs(NOISE[0] - NOISE[1]) / 2**0.5
    expected = np.append(deviation * np.sqrt(0.5 + np.arange(38)), [np.inf] * 2)
    assert_allclose(sol.standard_errors, expected, 1e-8)
    with pytest.raises(ValueError, match="trjax.marginal"):
        least_squares(jnp.sin, np.zeros(20_000), covariance=True)


def test_a_band_keeps_its_digits_where_the_covariance_would_cancel():
    t = np.linspace(20, 22, 40)
    design = np.vander(t, 3)
    single = design.astype("float32")
    sol = least_squares(
        lambda x: single @ x - NOISE.astype("float32"),
        np.zeros(3, "float32"),
        covariance="absolute",
    )
    value, error = propagate(lambda x, rows: rows @ x, sol, single)
    assert value.dtype == error.dtype == "float32"
    assert_allclose(error, np.linalg.norm(np.linalg.qr(design)[0], axis=1), 2e-3)


def test_propagate_gives_a_matrix_on_request():
    sol = least_squares(
        linear, np.zeros(3), covariance=True, jacobian=True, fixed=[True, False, False]
    )
    _, matrix = propagate(lambda x: {"y": A[:4] @ x}, sol, covariance=True)
    assert_allclose(matrix, A[:4] @ sol.covariance @ A[:4].T, 1e-10)
    assert_allclose(sol.jacobian, A)


@pytest.mark.slow
def test_errors_have_derivatives_and_batch():
    def error(radius):
        sol = minimize(
            lambda x: -9 * x[0], [0.6, 0.8], equality=lambda x: x @ x - radius**2, covariance=True
        )
        return propagate(lambda x: 3 * x[1], sol)[1]

    values, slopes = jax.vmap(jax.value_and_grad(error))(np.array([1.0, 4.0]))
    assert_allclose([values, slopes], [[1, 2], [0.5, 0.25]], 1e-8)


def test_a_batch_is_indexed_by_the_tree_after_its_own_axes():
    sol = least_squares(lambda p: linear(jnp.append(*p)), (np.zeros(2), 0.0), covariance=True)
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf] * 4), sol)
    expected = sol.covariance[:2, 2] / (sol.standard_errors[0] * sol.standard_errors[1])
    assert_allclose(batch.correlation[0][1], np.tile(expected, (4, 1)), 1e-12)
    assert "batch" in repr(batch)


def test_the_table_names_each_number():
    def cost(p):
        return 50 * (p["a"] - p["<b>"][0]) ** 2 + 50 * jnp.sum((p["<b>"] - 12.3456) ** 2)

    start, bounds = {"a": 0.0, "<b>": np.zeros(3)}, {"<b>": (None, [20, 1, 20])}
    fixed = {"<b>": [False, False, True]}
    sol = minimize(cost, start, bounds=bounds, fixed=fixed, covariance=True)
    assert [line.split() for line in repr(sol).splitlines()[-4:]] == [
        ["<b>[0]", "12.346", "0.100"],
        ["<b>[1]", "1.00000", "at", "a", "limit"],
        ["<b>[2]", "0.00000", "fixed"],
        ["a", "12.346", "0.141", "+0.707"],
    ]
    assert "&lt;b&gt;[0]" in sol._repr_html_() and "<b>" not in sol._repr_html_()
    again = pickle.loads(pickle.dumps(sol))
    assert repr(again) == repr(sol)
    assert_array_equal(again.covariance, sol.covariance)

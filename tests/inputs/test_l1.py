"""The option `l1`, against soft thresholds and the conditions on the subgradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import trjax
from trjax import Status, least_squares, minimize

RNG = np.random.default_rng(0)
TARGET = np.array([3, -2, 0.5, -0.2, 0])


def distance(x):
    return 0.5 * jnp.sum((x - TARGET) ** 2)


def check_subgradient(x, grad, weight, tolerance):
    assert 0 < np.sum(x != 0) < x.size / 2
    assert_allclose(grad[x != 0], -weight * np.sign(x[x != 0]), tolerance)
    assert np.all(np.abs(grad[x == 0]) <= weight)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": trjax.LBFGS()},
        {"grad": lambda x: x - TARGET, "hessian": lambda x: np.eye(5)},
        {"inequality": lambda x: 9 - x @ x},
    ],
)
def test_a_soft_threshold(options):
    sol = minimize(distance, -TARGET, l1=[1, 1, 1, 0, 1], iterates=True, **options)
    assert sol.success
    assert_allclose(sol.x, [2, -1, 0, -0.2, 0], 1e-8)
    assert_allclose(sol.value, distance(sol.x) + 3)
    assert_allclose(sol.grad, sol.x - TARGET, atol=1e-12)
    assert sol.history.x.shape[1:] == (5,)


def test_bounds_and_their_multipliers():
    lower, upper = np.array([-5, -0.5, 0.25, -5, -5]), np.array([0, 5, 5, -1, 5])
    sol = minimize(distance, np.ones(5), l1=1.0, bounds=(lower, upper), fixed=np.arange(5) == 4)
    assert_array_equal(sol.x, [0, -0.5, 0.25, -1, 1])
    assert_allclose(sol.multipliers.lower, [0, 0.5, 0.75, 0, 0])
    assert_allclose(sol.multipliers.upper, [4, 0, 0, 1.8, 0])


@pytest.mark.parametrize(("dtype", "method"), [("float32", None), ("float64", trjax.GaussNewton())])
def test_a_wide_lasso(dtype, method):
    a = (RNG.normal(size=(40, 150)) + RNG.normal(size=(40, 1))).astype(dtype)
    y = a[:, :5] @ TARGET.astype(dtype)
    sol = least_squares(lambda x: a @ x - y, np.ones(150, dtype), l1=2.0, method=method)
    assert sol.success and sol.x.dtype == dtype and sol.stats.steps < 40
    check_subgradient(np.asarray(sol.x), a.T @ sol.residual, 2, np.finfo(dtype).eps ** 0.4)


def test_variables_that_change_sign_do_not_slow_a_light_penalty():
    rng = np.random.default_rng(1)
    a = rng.normal(size=(200, 100)) + rng.normal(size=(200, 1))
    y = a[:, :10] @ rng.normal(size=10) + 0.1 * rng.normal(size=200)
    sol = least_squares(lambda x: a @ x - y, np.ones(100), l1=0.05)
    assert sol.success and sol.stats.hvp_evals < 1500


def test_a_logistic_regression_with_a_free_intercept():
    a = RNG.normal(size=(80, 12))
    y = np.sign(a[:, :5] @ TARGET + 1 + RNG.logistic(size=80))

    def loss(p):
        return jnp.sum(jnp.logaddexp(0, -y * (a @ p["w"] + p["b"])))

    sol = minimize(loss, {"w": np.zeros(12), "b": 0.0}, l1={"w": 6.0})
    grad = jax.grad(loss)(sol.x)
    assert sol.success and abs(grad["b"]) < 1e-10
    check_subgradient(np.asarray(sol.x["w"]), grad["w"], 6, 1e-10)


def test_derivatives_in_the_weights_and_a_traced_one_that_is_negative():
    @jax.jit
    def solve(weights):
        def outputs(w):
            sol = minimize(distance, np.zeros(5), l1=w, gtol=1e-10)
            return (sol.x, sol.value), sol.status

        return jax.jacrev(outputs, has_aux=True)(weights)

    (slopes, value_slopes), _ = solve(np.array([1, 1, 1, 0, 1.0]))
    assert_allclose(slopes, np.diag([-1, 1, 0, 1, 0]), atol=1e-12)
    assert_allclose(value_slopes, [2, 1, 0, 0.2, 0], atol=1e-12)
    assert solve(-np.ones(5))[1] == Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"l1": -1.0}, "at least 0"),
        ({"l1": np.ones(4)}, "`l1` must be a scalar, or"),
        ({"l1": 1.0, "line_search": True}, "work by bounds"),
        ({"l1": 1.0, "manifold": trjax.manifolds.Sphere()}, "can't be used with `manifold`"),
    ],
)
def test_misuse(options, words):
    with pytest.raises(ValueError, match=words):
        minimize(distance, np.eye(5)[0], **options)

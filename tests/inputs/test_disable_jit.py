"""Every entry point and adapter gives its usual answer under `jax.disable_jit()`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from numpy.testing import assert_allclose

import trjax

pytestmark = pytest.mark.slow


def distance(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


@pytest.fixture(autouse=True)
def without_jit():
    with jax.disable_jit():
        yield


@pytest.mark.parametrize(
    ("options", "answer"),
    [
        pytest.param({}, [1, 1], marks=pytest.mark.quick),
        ({"method": trjax.LBFGS(), "gtol": 1e-10, "radius": 1, "scale": 2, "history": 3}, [1, 1]),
        ({"bounds": (None, [0.5, 2])}, [0.5, 1]),
        ({"linear_equality": ([[1, 1]], 1)}, [0.5, 0.5]),
        ({"inequality": lambda x: 0.5 - x @ x, "bounds": (-1, 1)}, [0.5, 0.5]),
    ],
)
def test_minimize(options, answer):
    assert_allclose(trjax.minimize(distance, [0, 0], **options).or_raise().x, answer, 1e-7)


def test_least_squares():
    sol = trjax.least_squares(lambda x: x - jnp.array([1, 3]), 0.0, covariance=True)
    assert sol.success
    assert_allclose([sol.x, sol.standard_errors], [2, 1])


def test_solve_subproblem():
    step = trjax.solve_subproblem(np.eye(2), np.array([3.0, 4.0]), 1)
    assert step.success
    assert_allclose(step.p, [-0.6, -0.8])


def test_derivatives_and_batches():
    def solve(centre):
        return trjax.minimize(distance, np.zeros(2), centre**2, bounds=(0, 5)).x[0]

    values, slopes = jax.vmap(jax.value_and_grad(solve))(jnp.array([2.0, 3.0]))
    assert_allclose([values, slopes], [[4, 5], [4, 0]])


@pytest.mark.parametrize("stochastic", [False, True])
def test_optax(stochastic):
    optimiser = trjax.optax.trust_region(trjax.Newton(), stochastic=stochastic, radius=2.0)
    x = np.zeros(2)
    state = optimiser.init(x)
    value, grad = optax.value_and_grad_from_state(distance)(x, state=state)
    updates, _ = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=distance)
    assert_allclose(updates, 1)


def test_optimistix():
    sol = optimistix.minimise(distance, trjax.optimistix.TrustRegion(), jnp.zeros(2), 1.0)
    assert_allclose(sol.value, 1)

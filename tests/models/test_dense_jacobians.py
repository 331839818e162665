"""Gauss-Newton on a dense Jacobian that is too large for a singular value decomposition."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import trjax
from trjax.optax import trust_region

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
WIDE, TARGETS = RNG.standard_normal((520, 600)), RNG.standard_normal(600)
POINTS = np.linspace(0, 1, 210)
LAYERS = [RNG.normal(0, 0.5, shape) for shape in [(20,), (20,), (20, 12), (12,)]]


def field(layers, x):
    return jnp.tanh(jnp.tanh(layers[0] * (4 * x - 2) + layers[1]) @ layers[2]) @ layers[3]


def poisson(layers):
    """u'' = −π² sin πx, with u = 0 at both ends."""
    bend = jax.vmap(jax.grad(jax.grad(field, 1), 1), (None, 0))(layers, POINTS)
    ends = jax.vmap(field, (None, 0))(layers, np.arange(2.0))
    return jnp.append(bend + np.pi**2 * np.sin(np.pi * POINTS), ends)


def error(layers):
    x = np.linspace(0, 1, 77)
    return abs(jax.vmap(field, (None, 0))(layers, x) - np.sin(np.pi * x)).max()


def train(params, loss, steps, radius=None, **functions):
    optimiser = trust_region(trjax.GaussNewton(), radius=radius, gtol=0.0)

    def step(_, carry):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **functions
        )
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, steps, step, (params, optimiser.init(params)))[0]


@pytest.mark.quick
def test_a_network_solves_an_equation_in_few_steps():
    assert error(trjax.least_squares(poisson, LAYERS, gtol=0.0, max_steps=60).x) < 1e-7


def test_so_it_does_under_optax_with_a_mean_for_its_loss():
    def mean_square(r):
        return jnp.mean(r**2)

    functions = {"output_fn": poisson, "loss_fn": mean_square}
    assert error(train(LAYERS, lambda p: mean_square(poisson(p)), 40, **functions)) < 1e-7


@pytest.mark.parametrize(
    "matrix",
    [WIDE, np.tile(WIDE[:110], (2, 1)), np.tile(WIDE.T[:, :110], 2)],
    ids=["wide", "repeated rows", "repeated columns"],
)
def test_a_linear_fit_is_the_shortest(matrix):
    targets = TARGETS[: len(matrix)]
    sol = trjax.least_squares(lambda x: matrix @ x - targets, np.zeros(matrix.shape[1]))
    assert sol.success and sol.stats.steps < 40
    np.testing.assert_allclose(sol.x, np.linalg.lstsq(matrix, targets)[0], atol=1e-6)


def test_a_step_is_exact_with_a_ridge_that_the_outputs_lack():
    matrix, targets, start = WIDE[:40, :100], TARGETS[:40], TARGETS[:100]

    def outputs(x):
        return matrix @ x - targets

    def loss(x):
        return 0.5 * jnp.sum(outputs(x) ** 2) + 0.1 * x @ x

    def exact(shift):
        return -np.linalg.solve(matrix.T @ matrix + shift * np.eye(100), jax.grad(loss)(start))

    shift = scipy.optimize.brentq(lambda shift: np.linalg.norm(exact(shift)) - 7, 1e-3, 1e3)
    step = train(start, loss, 1, radius=7.0, output_fn=outputs) - start
    np.testing.assert_allclose(step, exact(shift), atol=1e-3)


def test_rows_that_mix_in_float32_with_a_scale_and_a_robust_loss():
    matrix, targets = np.float32(WIDE[:210, :300] / 17), np.float32(TARGETS[:210])

    def residual(x):
        return jnp.cumsum(matrix @ jnp.sinh(x / 100) - targets) / 10

    start = np.zeros(300, "float32")
    sol = trjax.least_squares(residual, start, scale=100.0, loss="soft_l1", autodiff="reverse")
    assert sol.success and sol.x.dtype == "float32" and abs(sol.residual).max() < 1e-4


def test_a_bent_step_backs_away_from_nan():
    matrix = abs(WIDE[:210, :300]) / 240
    targets = np.log(matrix @ np.exp(TARGETS[:300] - 5))
    sol = trjax.least_squares(lambda x: jnp.log(matrix @ x) - targets, np.ones(300), gtol=1e-8)
    assert sol.success and abs(sol.residual).max() < 1e-8

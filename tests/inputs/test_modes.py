"""Functions that JAX differentiates in one mode only, or only once."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import trjax
from tests.inputs.test_minimize_input import exp_with_loop, exp_with_vjp

pytestmark = pytest.mark.slow

TIMES = np.linspace(0.2, 2, 8)


def decay(p):
    """A e^(−kt), with Diffrax's default adjoint."""
    term, saves = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=TIMES)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 0.05, p[0], p[1], saveat=saves).ys


@jax.custom_vjp
def exp_once(x):
    return exp_with_loop(x)


exp_once.defvjp(
    lambda x: (exp_once(x), x),
    lambda x, cotangent: (exp_with_loop(x) * exp_with_vjp(0 * x) * cotangent,),
)


def test_a_fit_through_diffrax_with_error_bars():
    sol = trjax.least_squares(
        lambda p: decay(p) - 2 * np.exp(-0.7 * TIMES), [1, 1], covariance="absolute"
    )
    jacobian = np.exp(-0.7 * TIMES)[:, None] * np.stack([1 + 0 * TIMES, -2 * TIMES], axis=1)
    assert sol.success
    assert_allclose(sol.x, [2, 0.7], 1e-7)
    assert_allclose(sol.covariance, np.linalg.inv(jacobian.T @ jacobian), 1e-6)


def test_a_minimisation_through_diffrax():
    sol = trjax.minimize(lambda p: jnp.sum((decay(p) - 2 * np.exp(-0.7 * TIMES)) ** 2), [1, 1])
    assert sol.success
    assert_allclose(sol.x, [2, 0.7], 1e-7)


@pytest.mark.parametrize("exp", [exp_with_vjp, exp_with_loop, exp_once])
def test_fits_roots_and_constraints_find_their_mode(exp):
    fit = trjax.least_squares(lambda x: jnp.array([exp(x) - 2, x - np.log(2)]), 0.0, gtol=1e-10)
    edge = trjax.minimize(lambda x: -x, 0.0, inequality=lambda x: 2 - exp(x), gtol=1e-9)
    for sol in (fit, edge, trjax.root(lambda x: exp(x) - 2, 0.0)):
        assert sol.success
        assert_allclose(sol.x, np.log(2), 1e-8)


def gamma_misfit(a):
    return jax.scipy.special.gammainc(a, TIMES) - scipy.special.gammainc(2.5, TIMES)


@jax.custom_jvp
def hidden_gamma_misfit(a):
    return gamma_misfit(a)


hidden_gamma_misfit.defjvp(lambda primals, tangents: jax.jvp(gamma_misfit, primals, tangents))


@pytest.mark.parametrize(
    "solve",
    [
        pytest.param(
            lambda: trjax.minimize(lambda a: jnp.sum(gamma_misfit(a) ** 2), 2.0),
            marks=pytest.mark.quick,
        ),
        lambda: trjax.minimize(lambda a: jnp.sum(hidden_gamma_misfit(a) ** 2), 2.0, bounds=(1, 9)),
        lambda: trjax.minimize(lambda a: -a, 2.0, inequality=lambda a: gamma_misfit(a)[-1]),
        lambda: trjax.least_squares(gamma_misfit, 2.0, covariance=True),
        lambda: trjax.least_squares(gamma_misfit, 2.0, inequality=lambda a: a**2 - 1),
        lambda: trjax.root(lambda a: gamma_misfit(a)[-1], 2.0),
    ],
    ids=["minimum", "custom rule", "constraint", "fit", "constrained fit", "root"],
)
def test_a_special_function_with_only_a_first_derivative(solve):
    sol = solve()
    assert sol.success
    assert_allclose(sol.x, 2.5, 1e-7)


def test_what_cannot_be_had_is_refused():
    with pytest.raises(TypeError, match="no second ones, which `Newton` needs"):
        trjax.minimize(lambda x: exp_once(x) - 2 * x, 0.0, method=trjax.Newton())
    with pytest.raises((TypeError, ValueError), match="with both has neither"):
        trjax.minimize(lambda x: exp_with_vjp(x) + exp_with_loop(-x), 1.0)


@pytest.mark.slow
def test_a_trial_point_that_exhausts_diffrax_is_rejected_or_explained():
    def blow_up(rate, **options):  # y′ = ky², which has a pole at t = 1/k.
        term = diffrax.ODETerm(lambda t, y, k: k * y**2)
        options |= {"stepsize_controller": diffrax.PIDController(1e-8, 1e-8), "max_steps": 200}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, rate, **options).ys - 5

    with pytest.raises(RuntimeError, match="throw=False"):
        trjax.least_squares(blow_up, 0.0)
    sol = trjax.least_squares(lambda rate: blow_up(rate, throw=False), 0.0, gtol=1e-6)
    assert sol.success
    assert_allclose(sol.x, 0.8, 1e-6)

"""The default solver of large Newton solves that have a `gtol`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose

from tests.problems import CASES, known_subproblem, model_value
from trjax import Newton, Status, Steihaug, minimize, solve_subproblem
from trjax._subproblem.krylov.conjugate_residuals import ConjugateResiduals
from trjax.extend import Dense, Subproblem


@jax.jit
def solve(hessian, grad, radius, forcing):
    return ConjugateResiduals().solve(Subproblem(Dense(hessian), grad, forcing), radius, None)[0]


def test_its_iterates_are_those_of_minres():
    known = known_subproblem(np.random.default_rng(0), 60, "interior")
    for forcing in (0.5, 0.1, 0.03):
        step = solve(known.hessian, known.grad, jnp.array(1e3), forcing)
        limits = {"rtol": 0, "maxiter": int(step.iterations)}
        assert_allclose(step.p, scipy.sparse.linalg.minres(known.hessian, -known.grad, **limits)[0])
        residual = known.grad + known.hessian @ step.p
        assert np.linalg.norm(residual) <= forcing * np.linalg.norm(known.grad)


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-6), ("float32", 1e-2)])
def test_it_descends_within_the_region_at_every_scale(dtype, tol):
    rng = np.random.default_rng(1)
    for case in CASES[:-1]:
        for model, length in [(1, 1), (1e20, 1e6), (1e20, 1e-6), (1e-20, 1e6), (1e-20, 1e-6)] * 3:
            hessian, grad, radius, _, best = known_subproblem(rng, 30, case)
            scaled = (model * hessian, model * length * grad, length * radius, 1e-3)
            step = solve(*(np.asarray(part, dtype) for part in scaled))
            p = np.asarray(step.p, float) / length
            assert_allclose(np.linalg.norm(p), step.length / length, tol)
            assert np.linalg.norm(p) <= radius * (1 + tol)
            assert not step.on_boundary or np.linalg.norm(p) >= radius * (1 - tol)
            value = model_value(hessian, grad, p)
            assert_allclose(float(step.value) / model / length**2, value, tol)
            slope = np.linalg.norm(grad)
            enough = 0.5 * slope * min(radius, slope / np.linalg.norm(hessian, 2))
            assert best * (1 + tol) <= value <= -enough * (1 - tol), case


@pytest.mark.parametrize("curvature", [0.0, -1.0])
def test_without_positive_curvature_it_goes_downhill_to_the_boundary(curvature):
    step = solve(curvature * jnp.eye(2), jnp.array([3.0, 4.0]), jnp.array(10.0), 0.1)
    assert_allclose(step.p, [-6, -8])
    assert step.value == pytest.approx(-50 + 50 * curvature) and step.on_boundary


def test_no_gradient_gives_no_step():
    step = solve(jnp.eye(2), jnp.zeros(2), jnp.array(1.0), 0.1)
    assert (step.p == 0).all() and step.value == 0 and step.products == 0


def test_a_slope_along_the_null_space_is_followed_promptly():
    # The model falls without end along the first variable, so no residual is small.
    hessian, grad = jnp.diag(jnp.linspace(1, 4, 200).at[0].set(0)), jnp.ones(200)
    step = solve(hessian, grad, jnp.array(1e3), 1e-3)
    assert step.on_boundary and step.products <= 12
    assert step.value <= 0.5 * solve_subproblem(hessian, grad, 1e3).value


def test_a_gradient_tolerance_takes_fewer_products_than_with_steihaug():
    curvatures = np.linspace(0.01, 1, 1000) ** 4

    def products(method):
        sol = minimize(
            lambda x: 0.5 * jnp.sum(curvatures * x**2), np.ones(1000), gtol=1e-6, method=method
        )
        assert sol.success and np.abs(curvatures * sol.x).max() <= 1e-6
        return sol.stats.hvp_evals

    assert products(None) < products(Newton(Steihaug()))


@pytest.mark.parametrize(("dtype", "gtol"), [("float64", 1e-10), ("float32", 1e-4)])
def test_a_solve_batches_past_a_nan_and_differentiates(dtype, gtol):
    weights = np.linspace(1, 3, 80).astype(dtype)

    def total(theta):
        def fun(x):
            return jnp.sum(weights * (jnp.exp(x) - theta * x))

        sol = minimize(fun, np.zeros(80, dtype), gtol=gtol)
        return jnp.sum(sol.x), sol.status

    thetas = np.array([2, np.nan, 0.01], dtype)
    (totals, statuses), slopes = jax.vmap(jax.value_and_grad(total, has_aux=True))(thetas)
    assert statuses.tolist() == [Status.CONVERGED, Status.NONFINITE, Status.CONVERGED]
    assert totals.dtype == slopes.dtype == dtype and totals[1] == 0
    # Each entry of the minimiser is log θ, and its curvature is at least θ.
    assert_allclose(totals[::2], 80 * np.log(thetas[::2]), atol=80 * gtol / 0.01)
    assert_allclose(slopes[::2], 80 / thetas[::2], 2 * gtol / 0.01)

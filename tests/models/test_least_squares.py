"""`least_squares`, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import trjax
from tests.inputs.test_minimize_input import exp_with_loop, exp_with_vjp
from trjax import Status, least_squares

T = np.linspace(0, 4, 40)
NOISY = 2 * np.exp(-0.7 * T) + 0.3 + 0.02 * np.random.default_rng(0).standard_normal(40)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "cs"}
MATRIX_FREE = trjax.GaussNewton(trjax.Steihaug())


def decay(p, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * T.astype(y.dtype)) + p[2] - y


def in_units(p, y, units, factor):
    return factor * decay(p / units, y)


def test_roots_near_and_on_bounds():
    assert_allclose(least_squares(lambda x: x - 3, 0.0, bounds=(0, None)).x, 3, 1e-15)
    assert_allclose(least_squares(lambda x: x - 3, 1e-9).x, 3, 1e-15)
    sol = least_squares(lambda a: -(a + 1) * jnp.arange(10), -0.5, bounds=(-0.5, 5))
    assert sol.success and (sol.x, sol.value) == (-0.5, 35.625)


def test_a_poor_start_does_not_end_on_a_plateau():
    # Once the rate is large the model is flat in it, and the gradient vanishes there too.
    t = np.array([1.0, 2, 3, 5, 7, 10])
    sol = least_squares(lambda p: p[0] * jnp.expm1(-p[1] * t) - 200 * np.expm1(-0.5 * t), [1, 1])
    assert_allclose(sol.x, [200, 0.5], 1e-12)


def test_a_large_residual_converges():
    """Brown and Dennis's problem, on which Gauss-Newton steps overshoot to the end."""
    t = np.arange(1, 21) / 5

    def residual(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    sol = least_squares(residual, np.array([25.0, 5, -5, -1]))
    assert sol.success
    assert_allclose(sol.x, [-11.59444, 13.20363, -0.4034395, 0.2367789], 1e-5)


def test_underdetermined_pytrees():
    def residual(p):
        return {"sum": jnp.sum(p["a"]) + p["b"] - 1, "product": p["a"][0, 0] * p["b"] - 2}

    sol = least_squares(residual, {"a": jnp.ones((3, 3)), "b": 1.0}, covariance=True)
    assert sol.success and sol.x["a"].shape == (3, 3)
    assert_allclose([sol.residual["sum"], sol.residual["product"]], 0, atol=1e-14)
    assert np.isinf(sol.standard_errors["a"]).all()


@pytest.mark.quick
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-8), ("float32", 1e-4)])
def test_a_fit_and_its_errors_in_any_units(dtype, tol):
    best, covariance = scipy.optimize.curve_fit(
        lambda _, *p: decay(p, 0 * T, np), T, NOISY, [2, 1, 0], method="trf", **TIGHT
    )
    for units, factor in [([1, 1, 1], 1.0), ([1e-6, 1, 1e6], 1e6), ([1e6, 1e-3, 1], 1e-6)]:
        units = np.array(units, dtype)
        sol = least_squares(in_units, units, (NOISY.astype(dtype), units, factor), covariance=True)
        assert sol.success and sol.x.dtype == sol.covariance.dtype == dtype
        assert_allclose(sol.x / units, best, tol)
        assert_allclose(sol.covariance / np.outer(units, units), covariance, 10 * tol)
        assert_allclose(sol.standard_errors / units, np.sqrt(np.diag(covariance)), 10 * tol)


@pytest.mark.parametrize(
    "method", [None, MATRIX_FREE, trjax.GaussNewton(trjax.Dogleg()), trjax.Newton()], ids=repr
)
def test_bounds(method):
    bounds = ([0, 0, 0.45], [1.7, 5, 5])
    best = scipy.optimize.least_squares(decay, [1, 1, 1], args=(NOISY, np), bounds=bounds, **TIGHT)
    sol = least_squares(decay, [1, 1, 1], NOISY, bounds=bounds, method=method, covariance=True)
    assert sol.success and (sol.x[0], sol.x[2]) == (1.7, 0.45)
    assert_allclose(sol.x, best.x, 1e-8)
    assert list(sol.standard_errors > 0) == [False, True, False]


@pytest.mark.parametrize(
    ("loss", "name", "method"),
    [
        ("huber", "huber", None),
        ("soft_l1", "soft_l1", MATRIX_FREE),
        ("cauchy", "cauchy", None),
        (jnp.arctan, "arctan", None),
    ],
)
def test_robust_losses(loss, name, method):
    y = NOISY + 3 * (np.arange(40) % 9 == 4)
    best = scipy.optimize.least_squares(
        decay, [2, 1, 0.3], args=(y, np), loss=name, f_scale=0.1, **TIGHT
    )
    sol = least_squares(decay, [2, 1, 0.3], y, loss=loss, loss_scale=0.1, method=method)
    assert sol.success and sol.stats.steps < 50
    assert_allclose([*sol.x, sol.value], [*best.x, best.cost], 1e-7)


def test_robust_errors_match_the_scatter_of_many_fits():
    data = np.random.default_rng(1).standard_t(3, (2000, 100))
    sol = jax.vmap(lambda y: least_squares(lambda c: c - y, 0.0, loss="soft_l1", covariance=True))(
        data
    )
    assert sol.success.all()
    assert_allclose(np.mean(sol.standard_errors), np.std(sol.x), 0.06)


def linear(x, matrix, target):
    return matrix @ x - target


def test_the_condition_number_is_not_squared():
    rng = np.random.default_rng(2)
    left, right = (np.linalg.qr(rng.standard_normal(shape))[0] for shape in [(30, 6), (6, 6)])
    matrix = left * np.logspace(0, -11, 6) @ right
    sol = least_squares(linear, np.zeros(6), (matrix, matrix @ np.ones(6)))
    assert sol.success
    assert_allclose(sol.x, 1, 1e-4)


def test_parameters_that_the_data_do_not_determine():
    matrix = np.stack([T, 3 * T, np.ones(40), 0 * T], axis=1)
    sol = least_squares(linear, np.zeros(4), (matrix, NOISY), covariance="absolute")
    assert sol.success and np.linalg.norm(sol.x) < 3
    assert_allclose([sol.x[0] + 3 * sol.x[1], sol.x[2]], np.polyfit(T, NOISY, 1), 1e-12)
    variance = np.linalg.inv(matrix[:, 1:3].T @ matrix[:, 1:3])[1, 1]
    assert_allclose(sol.standard_errors, [np.inf, np.inf, np.sqrt(variance), np.inf])


def test_complex_residuals_and_parameters():
    rng = np.random.default_rng(3)
    matrix, target = (rng.standard_normal(s) + 1j * rng.standard_normal(s) for s in [(8, 3), 8])
    sol = least_squares(linear, np.zeros(3, complex), (matrix, target))
    assert sol.success and sol.residual.dtype == complex
    assert_allclose(sol.x, np.linalg.lstsq(matrix, target)[0], 1e-12)


def test_a_large_badly_scaled_problem_runs_matrix_free():
    units = 10 ** np.random.default_rng(4).uniform(-4, 4, 5000)

    def broyden(x):
        y = jnp.pad(x * units, 1)
        return (3 - 2 * y[1:-1]) * y[1:-1] - y[:-2] - 2 * y[2:] + 1

    sol = least_squares(broyden, -1 / units)
    assert sol.success and abs(sol.residual).max() < 1e-12 and 0 < sol.stats.hvp_evals < 1000


@pytest.mark.parametrize(("exp", "mode"), [(exp_with_vjp, "reverse"), (exp_with_loop, "forward")])
def test_differentiation_modes_and_aux(exp, mode):
    sol = least_squares(lambda x: (exp(x) - 2, 2 * x), 0.0, has_aux=True, autodiff=mode)
    assert_allclose([sol.x, sol.aux], [np.log(2), np.log(4)], 1e-14)


def test_constraints():
    sol = least_squares(lambda x: x - jnp.array([3, 4]), [1, 0], equality=lambda x: x @ x - 1)
    assert sol.success
    assert_allclose([*sol.x, sol.multipliers.equality], [0.6, 0.8, -2], 1e-9)


def test_bad_lanes_leave_the_others_alone():
    def fit(y):
        return least_squares(decay, np.ones(3), y)

    batch = jax.vmap(fit)(np.stack([NOISY, np.where(T > 3, np.nan, NOISY)]))
    assert list(batch.status) == [Status.CONVERGED, Status.NONFINITE]
    assert_allclose(batch.x, [fit(NOISY).x, np.ones(3)], 1e-13)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "l1"}, "`loss` must be None, one of"),
        ({"loss_scale": 0.0}, "`loss_scale` must be positive"),
        ({"covariance": True, "l1": 1.0}, "`l1` biases the estimate"),
        ({"has_aux": True}, "must return a pair"),
    ],
)
def test_misuse(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        least_squares(jnp.sin, np.ones(3), **options)
    with pytest.raises(TypeError, match="Call `trjax.least_squares`"):
        trjax.minimize(jnp.sum, np.ones(3), method=trjax.GaussNewton())

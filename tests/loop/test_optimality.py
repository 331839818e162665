"""The default optimality test: valleys, tails, extreme units, and bounds with infinite slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import trjax
from benchmarks.problems.reliability import methods, tally
from trjax import Status, least_squares, minimize

pytestmark = pytest.mark.slow

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])
HOURS = np.arange(24.0)
TIMES = 1.7e9 + 3600 * HOURS
each_method = pytest.mark.parametrize("method", [*methods.MINIMISERS, *methods.FITTERS])


@pytest.fixture
def check(monkeypatch):
    """No success may be false, and only an ill-conditioned design may fail.

    Once the Hessian's scaled condition number is above 1/eps, a secant model or a matrix-free step
    can't see the valley, and only the optimality test's few moves follow it.
    """
    designs, solve = [], methods.solve

    def watched(name, value, residual, x0, args):
        designs.append(args[0].astype(float))
        return solve(name, value, residual, x0, args)

    def check(family, method, dtype, seeds):
        for seed, (success, is_right) in enumerate(tally.FAMILIES[family](method, dtype, seeds)):
            condition = np.linalg.cond(designs[-1] / np.linalg.norm(designs[-1], axis=0))
            assert is_right if success else condition > np.finfo(dtype).eps ** -0.5, (family, seed)

    monkeypatch.setattr(methods, "solve", watched)
    return check


@each_method
@DTYPES
def test_regressions_with_known_answers(method, dtype, check):
    assert tally.run("Redundant columns", method, dtype, 12).true_successes == 12
    for family in ("Ordinary regression", "Extreme units", "Uncentred columns", "Raw polynomial"):
        check(family, method, dtype, range(12))


@pytest.mark.parametrize("method", ["Newton", "Newton in a box"])
@DTYPES
def test_no_success_where_rounding_hides_the_rest_of_the_fall(method, dtype, check):
    """Which of these ends in the noise depends on the compiler's rounding."""
    check("Uncentred columns", method, dtype, [3, 18, 350, 415, 565, 566, 784, 852, 903, 920, 987])


@pytest.mark.parametrize("method", ["Newton", "LBFGS"])
@DTYPES
def test_logistic_regressions(method, dtype, check):
    check("Logistic, raw features", method, dtype, range(12))
    for family in ("Logistic, separable", "Logistic, one pure category"):
        assert tally.run(family, method, dtype, 8).true_failures == 8


@DTYPES
def test_a_valley_among_many_variables(dtype, check):
    check("Uncentred, among 200 variables", "GaussNewton, matrix-free", dtype, range(32))


def test_a_valley_that_only_the_point_itself_shows(check):
    check("Uncentred, among 200 variables", "InteriorPoint", "float64", range(8))


@pytest.mark.parametrize("method", ["AugmentedLagrangian with LBFGS", "QuadraticPenalty"])
@DTYPES
def test_a_stiff_penalty_hides_no_error_in_small_units(method, dtype):
    """These methods don't balance the variables, so they need succeed only in fairly like units."""
    found = tally.FAMILIES["Planted, in unlike units"](method, dtype, range(18))
    for seed, (success, is_right) in enumerate(found):
        spread = 0.5 * np.random.default_rng(seed).uniform()  # The units are within eps^±spread.
        assert is_right if success else spread > 0.15, seed


@pytest.mark.parametrize("family", ["Maximum entropy", "Square roots above floors"])
@DTYPES
def test_slopes_that_are_infinite_on_a_bound(family, dtype):
    assert tally.run(family, "AugmentedLagrangian", dtype, 8).true_successes == 8


def line(p, times, hours):
    return jnp.sum((p[0] + p[1] * times - hours) ** 2) + jnp.sum((p[2:] - 1) ** 2)


@pytest.mark.quick
@pytest.mark.parametrize("size", [2, 300])
def test_a_line_through_unix_times(size):
    for start in (0.0, 1.0):
        sol = minimize(line, np.full(size, start), (TIMES, HOURS), method=trjax.LBFGS())
        assert sol.success and sol.stats.hvp_evals == 0
        assert_allclose(sol.x[:2], [-1.7e9 / 3600, 1 / 3600], 1e-9)


def test_a_gradient_spoilt_along_a_redundant_direction_is_mended():
    counts = tally.run("Redundant columns", "GaussNewton, matrix-free", "float64", 100)
    assert counts.true_successes == 100


def test_the_same_line_in_float32():
    data = (TIMES.astype("float32"), HOURS.astype("float32"))
    sol = minimize(line, np.ones(2, "float32"), data)
    assert sol.success and sol.value < 0.1
    # With a sample every five minutes, the slope is nearly all rounding.
    sol = minimize(line, np.ones(2, "float32"), ((1.7e9 + 300 * HOURS).astype("float32"), data[1]))
    assert sol.status == Status.STALLED and "centre and scale" in sol.message


def test_optax_crosses_the_valley_too():
    optimiser = trjax.optax.trust_region(trjax.LBFGS())

    def update(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(line)(params, TIMES, HOURS)
        extras = {"value": value, "grad": grad, "value_fn": line, "times": TIMES, "hours": HOURS}
        updates, state = optimiser.update(grad, state, params, **extras)
        return (optax.apply_updates(params, updates), state), (state.status, state.value)

    start = (jnp.ones(2), optimiser.init(jnp.ones(2)))
    _, (statuses, values) = jax.lax.scan(update, start, length=300)
    assert statuses[-1] == Status.CONVERGED and (values[statuses == Status.CONVERGED] < 1e-15).all()


def shifted(p, target):
    return jnp.stack([p - target, 2 * (p - target) + 1e-2 * target])


@pytest.mark.parametrize("method", [None, trjax.LBFGS()], ids=repr)
def test_residuals_whose_squares_are_out_of_range(method):
    for start, target in [(1e-20, 2e-20), (1e20, 2e20), (1, 2e-25), (1e25, 3), (0, 2e25)]:
        x0, data = np.float32(start), np.float32(target)
        sol = least_squares(shifted, x0, data, covariance=True, method=method)
        assert sol.success, (start, target)
        assert_allclose([sol.x, sol.standard_errors], [0.996 * target, 0.002 * target], 1e-3)


def test_a_model_whose_curvature_overflows_ends_the_solve():
    def fit(start):
        return least_squares(shifted, start, np.float32(2e-25), method=trjax.LBFGS())

    fits = jax.jit(lambda starts: jax.lax.map(fit, starts))(np.linspace(1, 2, 60, dtype="float32"))
    assert fits.success.all() and fits.stats.steps.max() < 200
    assert_allclose(fits.x, 0.996 * 2e-25, 1e-3)


def test_a_scaled_residual_shows_in_no_result():
    def fit(target, **options):
        return least_squares(shifted, np.float32(0), target, bounds=(None, 0.5 * target), **options)

    target = np.float32(1e12)
    sol = fit(target, history=True)
    assert sol.success and sol.x == 0.5 * target
    assert_allclose([sol.value, sol.history.value[0]], [0.61505e24, 2.48005e24], 1e-5)
    assert_allclose([sol.grad, sol.multipliers.upper], [-2.48e12, 2.48e12], 1e-5)
    assert_allclose(jax.grad(lambda t: fit(t).value)(target), 1.2301e12, 1e-5)
    assert fit(target, gtol=5e12).stats.steps == 0 and fit(target, gtol=4e12).stats.steps > 0


def test_a_fit_in_extreme_units_resumes():
    def decay(p, size):
        t = jnp.arange(5, dtype="float32")
        return size * (p[0] * jnp.exp(-p[1] * t) - 2 * jnp.exp(-0.3 * t) + 0.01 * jnp.cos(3 * t))

    x0, size = np.array([9, 2], "float32"), np.float32(1e-22)
    sol = least_squares(decay, x0, size, max_steps=2)
    sol = least_squares(decay, x0, size, state=sol.state)
    assert sol.success
    assert_allclose(sol.x, least_squares(decay, x0, np.float32(1)).x, 1e-5)


def tails(x, which):
    t = jnp.array([-2.0, -1, 1, 2], x.dtype)
    margins = jnp.sign(t) * (x[0] + x[1] * t)
    functions = [
        lambda: jnp.sum(jax.nn.softplus(-margins)),
        lambda: jnp.sum((jax.nn.sigmoid(margins) - 1) ** 2),
        lambda: 1 + (x[0] - 1) ** 2 + jnp.exp(-x[1]),
        lambda: (x[0] - 1) ** 2 + 1 / (1 + (x[1] + 1) ** 2),
        lambda: jnp.sum(jnp.maximum(1 - margins, 0) ** 2),
        lambda: jnp.sum(jax.nn.softplus(-margins)) + 1e-6 * x @ x,
        lambda: (x[0] - 1) ** 2,
    ]
    return jax.lax.switch(which, functions)


@pytest.mark.parametrize("method", [None, trjax.LBFGS()], ids=repr)
@DTYPES
def test_a_tail_is_no_minimiser_but_a_plateau_is(method, dtype):
    for which in range(7):
        sol = minimize(tails, np.zeros(2, dtype), which, method=method)
        assert sol.status == (Status.STALLED if which < 4 else Status.CONVERGED), which
        assert ("kept growing" in sol.message) == (which < 4), which


def test_a_tail_stays_one_when_resumed_and_yields_to_gtol():
    sol = minimize(tails, np.zeros(2), 2)
    assert "kept growing" in minimize(tails, np.zeros(2), 2, state=sol.state).message
    assert minimize(tails, np.zeros(2), 0, gtol=1e-8).success


def test_a_sum_of_squares_is_never_unbounded():
    for solve, fun in [(minimize, lambda x: (x - 1e30) ** 2), (least_squares, lambda x: x - 1e30)]:
        sol = solve(fun, 0.0, method=trjax.LBFGS())
        assert sol.success
        assert_allclose(sol.x, 1e30, 1e-12)


@DTYPES
def test_a_degenerate_zero_ends_promptly(dtype):
    def cubics(x, centre):
        a, b, c = x - centre
        return (
            (a**2 + b**3 - c**4) ** 2 + (2 * a * b * c) ** 2 + (2 * a * b - 3 * b * c + a * c) ** 2
        )

    for centre in (0.0, 1.0):
        sol = minimize(cubics, np.full(3, 10 + centre, dtype), centre)
        assert sol.success and sol.stats.steps < 250
        assert sol.value < 1e10 * np.finfo(dtype).eps ** 2


@DTYPES
def test_a_wide_network_that_interpolates_succeeds(dtype):
    t = np.linspace(-1, 1, 12, dtype=dtype)
    start = 3 * np.random.default_rng(0).standard_normal((3, 20)).astype(dtype)
    sol = least_squares(
        lambda p: jnp.tanh(t[:, None] * p[:1] + p[1:2]) @ p[2] - np.sin(3 * t), start
    )
    assert sol.success and abs(sol.residual).max() < 1000 * np.finfo(dtype).eps


def test_a_root_above_a_floor():
    sol = minimize(jnp.sqrt, 5.0, bounds=(0, None), inequality=lambda x: x - 0.1)
    assert sol.success
    assert_allclose([sol.x, sol.multipliers.inequality], [0.1, 0.5 / 0.1**0.5], 1e-8)


def test_maximum_entropy():
    sol = minimize(
        lambda p: jnp.sum(p * jnp.log(p)),
        np.full(20, 0.05),
        bounds=(0, 1),
        equality=lambda p: jnp.sum(p) - 1,
        inequality=lambda p: 1.5 - jnp.arange(1, 21) @ p,
    )
    assert sol.success
    assert_allclose(sol.value, -0.954771, atol=1e-6)


@DTYPES
def test_infinite_slopes_with_bounds_alone(dtype):
    def fun(x):
        return jnp.sqrt(x[0]) + (x[1] + 1) ** 2 + x[2] * (jnp.log(x[2]) + 9)

    sol = minimize(fun, np.full(3, 5, dtype), bounds=(0, None))
    assert sol.success and 0 < sol.x[0] < np.finfo(dtype).eps and sol.x[1] == 0
    assert_allclose(sol.x[2], np.exp(-10), 1e-4)


def test_an_infinite_inequality_is_satisfied():
    def solve(limit):
        limits = jnp.stack([limit, jnp.inf])
        return minimize(
            lambda x: jnp.sum((x - 2) ** 2), np.zeros(2), inequality=lambda x: limits - x
        )

    sol = solve(1.0)
    assert sol.success and sol.violation < 1e-12
    assert_allclose([sol.x, sol.multipliers.inequality], [[1, 2], [2, 0]], atol=1e-9)
    assert_allclose(jax.jacobian(lambda limit: solve(limit).x)(1.0), [1, 0], atol=1e-9)


def test_infeasible_comes_with_a_minimiser_of_the_violation():
    sol = minimize(jnp.sum, np.array([3.0, 1]), equality=lambda x: jnp.sum((x - 2) ** 2) + 1)
    assert sol.status == Status.INFEASIBLE
    assert_allclose(sol.x, 2, 1e-7)


def test_the_barrier_keeps_the_modified_secant():
    def path(method):
        barrier = trjax.ModifiedBarrier(method)
        sol = minimize(
            lambda x: jnp.sum(jnp.exp(x) - 2 * x),
            [3.0, -2],
            bounds=(-5, 5),
            method=barrier,
            history=8,
        )
        assert sol.success
        assert_allclose(sol.x, np.log(2), 1e-8)
        return sol.history.value

    assert not np.allclose(path(trjax.LMBFGS()), path(trjax.LBFGS()), 1e-4)


def test_scale_shapes_the_region_on_linear_equalities():
    scale, rows = np.array([1e-2, 1, 1e2]), np.ones((1, 3))
    options = {"scale": scale, "linear_equality": (rows, 0.0), "radius": 0.1, "iterates": True}
    sol = minimize(lambda x: jnp.sum((x - jnp.array([3, 1, -1])) ** 2), np.zeros(3), **options)
    assert sol.success and np.linalg.norm(sol.history.x[1] / scale) <= 0.1 * (1 + 1e-9)
    assert_allclose([*sol.x, *sol.multipliers.linear_equality], [2, 0, -2, -2], atol=1e-9)


@pytest.mark.parametrize("mu", [np.inf, np.float32(-1), 0])
def test_a_penalty_must_be_positive_and_finite(mu):
    with pytest.raises(ValueError, match="positive, finite"):
        trjax.AugmentedLagrangian(mu=mu)

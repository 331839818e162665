"""Likelihood intervals against closed forms, by each of the two searches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import trjax
from tests.uncertainty.test_covariance import COUNTS, DATA, A, Y, linear, normal
from trjax import Status, least_squares, minimize, profile

SAMPLE, START = DATA[:12], {"mean": 0.0, "width": 1.0}


@pytest.fixture(params=["Newton", "springs"])
def each_search(request, monkeypatch):
    if request.param == "springs":
        monkeypatch.setattr("trjax._api.refits.Refits.shortcut", lambda *_: None)


def intervals(cost, start, options=None, **solve_options):
    def own(x):  # A new function, so that no cached program has the other search.
        return cost(x)

    sol = minimize(own, start, covariance=True, **solve_options)
    return profile(own, sol, **solve_options, **options or {})


def roots(rise, low, middle, high):
    return [
        optimize.brentq(rise, *bracket, xtol=1e-14) for bracket in ((low, middle), (middle, high))
    ]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_mean_and_the_width_of_a_small_sample(each_search, dtype):
    start, data = jax.tree.map(lambda v: np.asarray(v, dtype), (START, SAMPLE))
    found = intervals(lambda p: normal(p, data), start, {"level": 0.95, "points": 3})
    rise, s = stats.chi2.ppf(0.95, 1), SAMPLE.std()
    half = s * np.expm1(rise / 12) ** 0.5
    widths = roots(lambda w: 12 * (2 * np.log(w / s) + (s / w) ** 2 - 1) - rise, 0.1, s, 10)
    assert found.success and found.lower["mean"].dtype == dtype
    assert_allclose(
        [found.lower["mean"], found.upper["mean"]], SAMPLE.mean() + np.array([-half, half]), 3e-5
    )
    assert_allclose([found.lower["width"], found.upper["width"]], widths, 3e-5)
    curve = 12 * np.log1p((found.grid["mean"] - SAMPLE.mean()) ** 2 / s**2)
    assert np.all(np.diff(found.grid["mean"]) > 0)
    assert_allclose(found.rise["mean"], curve, 2e-4, 1e-9)


def test_a_ratio_has_fiellers_interval(each_search):
    found = intervals(
        lambda x: 0.5 * jnp.sum((x - np.array([5, 3])) ** 2), [1, 1], {"of": lambda x: x[0] / x[1]}
    )
    assert_allclose([found.lower, found.upper], np.sort(np.roots([8, -30, 24])), 3e-5)


def test_a_fit_that_estimates_its_noise_has_students_interval_and_an_f_region():
    keep = np.arange(40) < 9
    sol = least_squares(linear, np.zeros(3), mask=keep, covariance=True)
    found = profile(linear, sol, mask=keep, of=[2, 0], level=0.9, contour=7)
    assert list(found.upper) == [2, 0]
    assert_allclose(found.upper[2] - sol.x[2], stats.t.ppf(0.95, 6) * sol.standard_errors[2], 1e-6)
    offsets, block = found.contour - sol.x[None, ::-2], sol.covariance[::-2, ::-2]
    rises = np.sum(offsets.T * np.linalg.solve(block, offsets.T), axis=0)
    assert_allclose(rises, 2 * stats.f.ppf(0.9, 2, 6), 1e-5)
    assert profile(linear, sol).status == Status.INVALID_INPUT  # The mask has been forgotten.


def test_the_bounds_and_the_fixed_variables_of_the_solve_hold():
    def cost(p):
        return 0.5 * (p["a"] - p["b"] - p["c"]) ** 2 + 0.5 * p["b"] ** 2

    bounds = {"a": (None, 1.5), "b": (-0.25, None)}
    sol = minimize(
        cost, {"a": 0, "b": 0, "c": 1}, bounds=bounds, fixed={"c": True}, covariance=True
    )
    found = profile(cost, sol)
    assert found.success and found.upper["a"] == 1.5 and found.lower["c"] == found.upper["c"] == 1
    assert found.upper_at_limit["a"] and not found.lower_at_limit["a"]
    assert_allclose(found.lower["a"], 0.75 - (1 - 0.25**2) ** 0.5, 1e-6)
    assert "1.50 (limit)" in repr(found)


@pytest.mark.parametrize("unit", [1e-21, 1e9])
def test_no_events_give_an_upper_limit_in_any_unit(each_search, unit):
    found = intervals(lambda rate: rate / unit + 1.5, unit, bounds=(0, None))
    assert found.success and found.lower == 0 and found.lower_at_limit
    assert_allclose(found.upper, 0.5 * unit, 1e-5)


def test_a_contour_follows_a_bound():
    found = intervals(lambda x: 0.5 * x @ x, [1, 1], {"contour": 12}, bounds=([-0.5, -9], None))
    is_cut, radius = found.contour[:, 0] == -0.5, stats.chi2.ppf(0.682689492, 2) ** 0.5
    distances = np.linalg.norm(found.contour, axis=1)
    assert found.success and 3 <= is_cut.sum() <= 5 and np.all(distances <= radius + 1e-5)
    assert_allclose(distances[~is_cut], radius, 1e-5)


@pytest.mark.parametrize(
    ("cost", "ends"),
    [
        (lambda x: 0.4 * jnp.expm1(-x) ** 2, [-np.log1p(1.25**0.5), np.inf]),
        (lambda x: 0.01 * jnp.log1p(x**2), [-np.exp(25), np.exp(25)]),
        (lambda x: x**4, [-(0.5**0.25), 0.5**0.25]),
        (lambda x: 1e-3 * x**2 + (x / 2) ** 60 / 2, [-1.999733, 1.999733]),
    ],
    ids=["plateau", "logarithm", "quartic", "wall"],
)
def test_profiles_that_are_no_parabolas(cost, ends):
    found = intervals(cost, 0.5)
    assert found.success
    assert_allclose([found.lower, found.upper], ends, 1e-5)


def test_a_flat_minimum_far_wider_than_its_units_is_not_open():
    found = intervals(lambda x: 0.5 * (x / 1e9) ** 4, 0.0)
    assert_allclose([found.lower, found.upper], [-1e9, 1e9], 1e-5)


def test_a_variable_on_a_bound_away_from_zero(each_search):
    found = intervals(
        lambda p: normal(p, SAMPLE), START, {"of": "mean"}, bounds={"mean": (None, 2.5)}
    )
    assert found.success and found.upper["mean"] == 2.5 and found.upper_at_limit["mean"]


def test_a_dip_that_the_first_step_only_touches_is_followed_down():
    assert intervals(lambda x: 0.5 * x**2 - 0.62 * jnp.exp(-25 * (x - 1.1) ** 2), 0.0).found_lower


def test_a_variable_that_the_data_leave_free_is_open():
    found = intervals(lambda x: 50 * (x[0] + x[1] - 6) ** 2 + 0.5 * x[2] ** 2, [1, 2, 1])
    assert found.success and "open" in repr(found)
    assert_allclose([found.lower, found.upper], [[-np.inf, -np.inf, -1], [np.inf, np.inf, 1]], 1e-5)


def test_a_refit_in_another_valley_does_not_end_the_search():
    def cost(x):
        # The true valley bends away, and a stride straight on lands in a higher one.
        bent = (
            0.02 * jnp.log1p(25 * x[0] ** 2) + 0.125 * x[0] ** 2 + 8 * (x[1] - 40 * x[0] ** 2) ** 2
        )
        return jnp.minimum(bent, 0.6 + x[1] ** 2)

    found = intervals(cost, np.zeros(2), {"of": 0})
    end = optimize.brentq(lambda u: cost([u, 40 * u**2]) - 0.5, 0, 2)
    assert_allclose([found.lower[0], found.upper[0]], [-end, end], 1e-5)


def test_a_lower_minimum_is_reported():
    found = intervals(lambda x: 0.3 * (x**2 - 1) ** 2 + 0.1 * x, 1.0)
    assert found.found_lower and not found.success and "lower value" in found.message
    assert_allclose(found.x, np.roots([1.2, 0, -1.2, 0.1]).min(), 1e-8)
    with pytest.raises(RuntimeError, match="lower value"):
        found.or_raise()


@pytest.mark.parametrize(
    "options", [{"equality": lambda p: p.sum() - 1}, {"manifold": trjax.manifolds.Simplex()}]
)
def test_a_share_under_a_constraint_has_the_binomial_interval(options):
    def cost(p):
        return -COUNTS @ jnp.log(p)

    sol = minimize(cost, np.ones(3) / 3, covariance=True, **options)
    found = profile(cost, sol, of=0, **options)
    ends = roots(
        lambda p: 3 * np.log(0.15 / p) + 17 * np.log(0.85 / (1 - p)) - 0.5, 0.01, 0.15, 0.9
    )
    assert_allclose([found.lower[0], found.upper[0]], ends, 1e-5)
    with pytest.raises(ValueError, match="so `profile` needs it too"):
        profile(cost, sol)


def test_an_inequality_is_a_limit():
    found = intervals(lambda x: 0.5 * x**2, 0.1, inequality=lambda x: 0.3 - x)
    assert found.success and found.upper_at_limit and not found.lower_at_limit
    assert_allclose([found.lower, found.upper], [-1, 0.3], 1e-5)


def test_ends_that_rounding_hides_are_not_given():
    found = intervals(lambda x: 1e7 + 0.5 * (x - 1) ** 2, np.float32(3))
    assert not found.success and np.isnan(found.lower) and "float64" in found.message


def test_an_end_behind_a_failed_refit_is_not_given():
    def cost(x):
        return 0.5 * x[0] ** 2 + 50 * (x[1] - x[0] ** 2) ** 2 + 50 * (x[2] - jnp.sin(5 * x[1])) ** 2

    found = intervals(cost, np.zeros(3), {"of": 0, "max_steps": 1}, inequality=lambda x: 9 - x[0])
    assert not found.success and np.isnan(found.upper[0])


def test_misuse():
    sol = least_squares(linear, np.zeros(3), covariance=True)
    for options, words in [
        ({"of": "mean"}, r"among \[0, 1, 2\]"),
        ({"level": 95}, "between 0 and 1"),
        ({"contour": 20}, "needs two quantities"),
        ({"contour": True}, "number of points"),
    ]:
        with pytest.raises(ValueError, match=words):
            profile(linear, sol, **options)
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda y: profile(lambda x: A @ x - y, sol).upper[0])(Y)


@pytest.mark.slow
def test_toy_experiments_cover_the_truth_and_a_bad_lane_spoils_no_other():
    def cost(rate, times):
        return jnp.sum(rate * times - jnp.log(rate))

    def toy(times):
        sol = minimize(cost, 1.0, times, covariance=True)
        return profile(cost, sol, times, level=0.9)

    times = np.random.default_rng(0).exponential(0.5, (2000, 30))
    times[0] = np.nan
    found = jax.jit(jax.vmap(toy))(times)
    assert not found.success[0] and found.success[1:].all()
    assert abs(np.mean((found.lower < 2) & (found.upper > 2)) - 0.9) < 0.02

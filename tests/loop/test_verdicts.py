"""Singular ends of the default call: which are solutions, and what the others are told."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems.reliability import curves, singular, tally
from tests.problems import rosenbrock
from trjax import Reason, Status, least_squares, minimize, root

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])
GRID = np.array(list(itertools.product(range(-8, 9), repeat=2)))


def each(solve, starts):
    return jax.jit(lambda: jax.lax.map(solve, starts))()


@pytest.mark.quick
def test_each_way_to_succeed_has_its_reason():
    start = np.array([-1.2, 1])
    assert minimize(rosenbrock, start).reason == Reason.NEWTON_STEP
    assert minimize(rosenbrock, start, gtol=1e-6).reason == Reason.WITHIN_TOLERANCE
    assert minimize(lambda x: (x[0] - x[1]) ** 2 + 1, start).reason == Reason.NO_DESCENT
    assert root(jnp.sin, 3.0).reason == Reason.VANISHED


def test_a_regular_model_needs_no_probe():
    stats = minimize(rosenbrock, np.array([-1.2, 1])).stats
    assert stats.grad_evals == stats.steps + 1


@DTYPES
def test_a_fit_on_a_tail_is_solved_or_fails(dtype):
    doses, times = np.array([2, 5, 10, 20, 40, 80], dtype), np.arange(1, 287, 15, dtype=dtype)
    loads = np.linspace(100, 1000, 12, dtype=dtype)
    for model, start, truth in [
        (lambda p: p[0] * p[1] * doses / (1 + p[1] * doses), [1, 1], [900, 0.15]),
        (lambda p: p[0] * jnp.exp(-p[1] * times) + p[2], [1, 1, 1], [-2, 0.02, 5]),
        (lambda p: jnp.exp(p[0] * jnp.exp(p[1] * loads ** p[2])), [3, 0.02, 0.01], [4, -2e-3, 0.9]),
    ]:
        data, x0 = model(np.array(truth, dtype)), np.array(start, dtype)
        sol = least_squares(lambda p, m=model, y=data: m(p) - y, x0, max_steps=2000)
        assert bool(sol.success) == np.allclose(sol.x, truth, 1e-3, 0), truth


def peak(p, t, data):
    return p["height"] * jnp.exp(-0.5 * ((t - p["centre"]) / p["width"]) ** 2) + p["offset"] - data


@pytest.mark.quick
@DTYPES
def test_a_peak_outside_the_data_is_named(dtype):
    t = np.linspace(0, 10, 50, dtype=dtype)
    data = 3 * np.exp(-0.5 * (t - 4) ** 2) + 1
    start = dict(
        zip(["height", "centre", "width", "offset"], np.array([1, 100, 1, 0], dtype), strict=True)
    )
    sol = least_squares(peak, start, (t, data))
    assert sol.status == Status.STALLED and sol.reason == Reason.NO_EFFECT
    assert [f"x0['{name}']" in sol.message for name in start] == [True, True, True, False]

    lower = {"height": 0, "centre": 3, "width": 0.5, "offset": -np.inf}
    upper = {"height": 9, "centre": 5, "width": 2, "offset": np.inf}
    start["centre"] = np.array(4, dtype)
    sol = least_squares(peak, start, (t, -data), bounds=(lower, upper))
    assert sol.success and sol.x["height"] == 0


def test_redundant_parameters_hinges_and_unseen_curvature_succeed():
    t = np.linspace(0, 1, 20)
    noisy = 6e3 * t + np.cos(40 * t)
    sol = least_squares(lambda p: p[0] * p[1] * t - noisy, np.array([1.0, 2]))
    assert sol.success
    assert_allclose(sol.x.prod(), t @ noisy / (t @ t))
    assert minimize(lambda p: jnp.sum((p[0] * p[1] * t - noisy) ** 2), np.array([1.0, 2])).success

    def hinged(p):
        return jnp.append(p[0] - t, jnp.maximum(3 - p[1], 0) ** 2)

    assert least_squares(hinged, np.array([1.0, 3.5])).success
    # Jennrich and Sampson's Jacobian is singular at the minimiser, and the Hessian isn't.
    i = np.arange(1, 11)
    sol = least_squares(lambda p: 2 + 2 * i - jnp.exp(i * p[0]) - jnp.exp(i * p[1]), [0.3, 0.4])
    assert sol.success
    assert_allclose(sol.x, 0.2578252, 1e-6)
    sol = least_squares(
        lambda c: c - np.arange(1, 5), 9.0, loss="huber", loss_scale=0.1, bounds=(-np.inf, np.inf)
    )
    assert sol.success and 2.1 <= sol.x <= 2.9


@pytest.mark.slow
@pytest.mark.parametrize("name", curves.CURVES)
def test_no_fit_from_a_poor_start_succeeds_falsely(name):
    fits = [
        curves.draw(curves.CURVES[name], s, "float32", i) for s in curves.STARTS for i in range(25)
    ]
    sol = curves.solve_all(name, "least_squares", fits)
    with np.errstate(all="ignore"):
        for fit, x, success in zip(fits, sol.x, sol.success, strict=True):
            assert success == (fit.is_best(x) or fit.is_local_minimiser(x)), fit.start


@pytest.mark.slow
def test_a_weak_variable_does_not_leap():
    """MINPACK's `lm` has Moré's scaling as it stands."""
    ours, minpack, _ = curves.best_fits("power law", 20)
    assert ours > minpack


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype", "seeds"),
    [
        ("peak", "float64", [51, 153, 321, 957]),
        ("peak", "float32", [63, 81, 183, 513, 525, 615, 1239, 1401]),
        ("decay", "float32", [2, 50, 68, 140, 1088]),
        ("power law", "float32", [17, 617, 1427]),
    ],
)
def test_the_data_show_a_tail_that_bends(name, dtype, seeds):
    """These end on a curve that fits a point or two alone, or that tends to a line."""
    fits = [curves.draw(curves.CURVES[name], s, dtype, i) for s in ("ones", "far") for i in seeds]
    sol = curves.solve_all(name, "minimize", fits)
    assert not sol.success.all()
    with np.errstate(all="ignore"):
        for fit, x, success in zip(fits, sol.x, sol.success, strict=True):
            assert success == (fit.is_best(x) or fit.is_local_minimiser(x)), fit.start


def test_a_valley_that_bends_away_for_ever_is_no_symmetry():
    """Beale's function has no data, and tends to 0.452 as x tends to −∞."""

    def beale(p):
        return sum((c - p[0] * (1 - p[1] ** k)) ** 2 for k, c in [(1, 1.5), (2, 2.25), (3, 2.625)])

    starts = np.float32([[-3, 2], [-1, 2], [-4, 4], [-10, 3]])
    assert not each(lambda x: minimize(beale, x), starts).success.any()


def test_a_minimiser_at_zero_whose_curvature_depends_on_the_direction():
    def spiral(x):
        radius = jnp.linalg.norm(x)
        return radius**2 / (1 + radius**2) * (2 - 0.5 * jnp.cos(radius - jnp.arctan2(x[1], x[0])))

    sol = minimize(spiral, np.array([10.0, 10]))
    assert sol.success and np.abs(sol.x).max() < 1e-15


@DTYPES
def test_what_is_singular_for_these_data_alone_succeeds(dtype):
    rng, ones = np.random.default_rng(0), np.ones(3, dtype)
    noise, centre = rng.standard_normal(12).astype(dtype), np.array([1, 2, 3], dtype)
    twice, late = np.repeat(np.array([1, 2], dtype), 6), np.arange(12, dtype=dtype)
    late += np.finfo(dtype).eps ** -0.5
    for name, objective in {
        "two times": lambda p: jnp.sum((p[0] * twice ** p[1] + p[2] - 5 * twice - noise) ** 2),
        "a sphere": lambda p: (jnp.sum((p - centre) ** 2) - 1) ** 2 + 1,
        "uncentred": lambda p: jnp.sum((p[0] + p[1] * late - noise) ** 2) + (p[2] - 1) ** 2,
        "degenerate": lambda p: jnp.var(noise) * jnp.sum(p**4) + 1,
    }.items():
        assert minimize(objective, ones).success, name


@pytest.mark.slow
def test_a_way_that_drifts_along_a_symmetry_is_no_tail():
    rng = np.random.default_rng(0)
    starts, roots = (rng.standard_normal(shape).astype("f") for shape in [(60, 5), (60, 5, 5)])
    matrices = roots + roots.mT
    sol = each(lambda row: minimize(lambda p: p @ row[1] @ p / (p @ p), row[0]), (starts, matrices))
    assert sol.success.all()
    assert_allclose(sol.value, np.linalg.eigvalsh(matrices)[:, 0], 1e-5)


@pytest.mark.slow
@DTYPES
def test_steps_do_not_drift_along_a_symmetry(dtype):
    for solver, farthest in [("least_squares", 3), ("minimize", 100)]:
        sol, least = singular.align(solver, dtype, range(100))
        assert sol.success.all()
        assert_allclose(sol.value, least, 1e-3)
        assert np.abs(np.log(np.linalg.norm(sol.x, axis=1))).max() < np.log(farthest)


@pytest.mark.slow
@DTYPES
def test_clusters_with_rigid_motions_succeed(dtype):
    assert tally.run("Lennard-Jones clusters", "minimize", dtype, 70).true_successes == 70


@pytest.mark.slow
@DTYPES
def test_saturating_equations(dtype):
    def rotated(v):
        a, d = jnp.arctan(v[0] + v[1] - 1), v[0] - v[1]
        return jnp.stack([a + d + d**3 / 10, a - d - d**3 / 10])

    def apart(v):
        return jnp.stack([jnp.arctan(v[0] - 1), v[1] ** 3 + v[1] - 2])

    for system, answer in [(rotated, 0.5), (apart, 1)]:
        sol = each(lambda x, system=system: root(system, x), GRID.astype(dtype))
        assert sol.success.all()
        assert_allclose(sol.x, answer, 1e-5)
    assert tally.run("Saturating systems without one", "root", dtype, 160).true_failures == 160


def test_tiny_roots_keep_their_digits():
    def ions(v):
        d, a, i = v
        return jnp.stack([d + a / 2 - 2, i - 7, 1e-40 - a / jnp.sqrt(d * (d + a + i))])

    sol = root(ions, np.ones(3))
    assert sol.success
    assert_allclose(sol.x, [2, 18**0.5 * 1e-40, 7], 1e-12)


@DTYPES
def test_a_root_is_found_from_a_stationary_start(dtype):
    def base(v):
        h, o, s, w = v
        return jnp.stack([h * o - 1e-14, s * o - 1.77e-5 * w, w + s - 0.1, h + s - o])

    sol = root(base, np.array([0, 0, 0, 0.1], dtype), bounds=(0, None))
    assert sol.success
    assert_allclose(sol.x[:2], [7.567e-12, 1.3216e-3], 1e-4)
    sol = root(lambda x: x**2 - 2 * x, np.ones((), dtype))
    assert sol.success and abs(sol.x - 1) == pytest.approx(1)


def test_the_equation_without_a_root_is_named():
    sol = root(lambda x: {"fine": x[0] - 1, "never": x[1] ** 2 + 1}, np.array([3.0, 2]))
    assert sol.reason == Reason.NO_ROOT and "`residual['never']` isn't zero" in sol.message


@pytest.mark.parametrize(("size", "dtype"), [(10, "float64"), (10, "float32"), (200, "float32")])
def test_a_kink_ends_the_solve_and_is_named(size, dtype):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, size)).astype(dtype)
    labels = np.sign(features[:, :3].sum(axis=1) + rng.logistic(size=300)).astype(dtype)

    def lasso(w):
        return jnp.sum(jax.nn.softplus(-labels * (features @ w))) + 8 * jnp.sum(jnp.abs(w))

    sol = minimize(lasso, np.zeros(size, dtype))
    assert sol.reason == Reason.KINK and sol.stats.steps < 1500
    named = [j for j in range(size) if f"`x0[{j}]`" in sol.message]
    assert named and np.abs(sol.x[np.array(named)]).max() < 1e-3


def bowl(x, factors, offsets):
    return jnp.sum((x - jnp.arange(4)) ** 2) + x[0] * x[1]


def spoilt(x, factors, offsets):
    return factors * jax.grad(bowl)(x, factors, offsets) + offsets


@DTYPES
def test_the_wrong_entry_of_a_gradient_is_named(dtype):
    ones, zeros, start = np.ones(4, dtype), np.zeros(4, dtype), np.full(4, 5, dtype)
    assert minimize(bowl, start, (ones, zeros), grad=spoilt).success
    for j, axis in enumerate(np.eye(4, dtype=dtype)):
        for mistake in [(ones - 2 * axis, zeros), (ones, axis)]:
            sol = minimize(bowl, start, mistake, grad=spoilt)
            assert sol.reason == Reason.WRONG_GRADIENT and f"`x0[{j}]` disagrees" in sol.message


@DTYPES
def test_walls_and_poles(dtype):
    start = np.full(2, 5, dtype)
    sol = minimize(lambda x: jnp.where(x[0] < 1, jnp.nan, x[0]) + (x[1] - 5) ** 2, start)
    assert sol.reason == Reason.DOMAIN_EDGE and "`x0[0]`," in sol.message
    sol = minimize(lambda x: jnp.log(x[0]) + x[1] ** 2, start, bounds=(0, None))
    assert sol.reason == Reason.POLE and "`x0[0]`," in sol.message


@DTYPES
def test_float64_is_advised_only_where_it_is_not_in_use(dtype):
    sol = minimize(lambda x: jnp.abs(x - 0.3) + x**2, np.ones((), dtype), gtol=1e-3)
    assert sol.reason == Reason.TOLERANCE_TOO_TIGHT
    assert ("float64" in sol.message) == (dtype == "float32")


def test_a_batch_has_a_reason_for_each_lane():
    sol = jax.vmap(lambda a: minimize(lambda x: a * x**2 - jnp.tanh(x), 1.0))(jnp.array([1.0, 0]))
    assert list(sol.reason) == [Reason.NEWTON_STEP, Reason.RAN_OFF]
    assert sol.message.startswith("1 CONVERGED") and "\n1 STALLED" in sol.message

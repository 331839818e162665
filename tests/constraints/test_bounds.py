"""Bounds, for every model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import trjax
from tests.problems import rosenbrock
from trjax import Status, minimize

pytestmark = pytest.mark.slow

METHODS = {
    "dense": trjax.Newton(),
    "Steihaug": trjax.Newton(trjax.Steihaug()),
    "IPSSM": trjax.Newton(trjax.IPSSM(preconditioner=trjax.DiagonalPreconditioner())),
    "LBFGS": trjax.LBFGS(),
    "LMBFGS": trjax.LMBFGS(solver=trjax.Steihaug()),
    "LSR1": trjax.LSR1(),
    "BFGS": trjax.BFGS(),
    "barrier": trjax.ModifiedBarrier(),
    "barrier Newton": trjax.ModifiedBarrier(trjax.Newton()),
}


def misfit(x, matrix, target):
    return 0.5 * jnp.sum((matrix @ x - target) ** 2)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_bounded_least_squares_against_scipy(method):
    rng = np.random.default_rng(0)
    for factor in (1, 1, 1, 1e-6, 1e6):
        matrix, target = rng.standard_normal((20, 12)), 3 * rng.standard_normal(20)
        lower, upper = -rng.uniform(0, 1, 12), rng.uniform(0, 1, 12)
        lower[0], upper[1] = -np.inf, np.inf
        best = scipy.optimize.lsq_linear(matrix, target, (lower, upper), method="bvls", tol=1e-15)
        x0, args = 2 * rng.standard_normal(12), (factor * matrix, factor * target)
        sol = minimize(misfit, x0, args, bounds=(lower, upper), method=method)
        assert sol.success
        assert_allclose(sol.x, best.x, atol=1e-9)
        assert_array_equal((sol.x == upper).astype(int) - (sol.x == lower), best.active_mask)
        assert_allclose(
            sol.multipliers.lower - sol.multipliers.upper, sol.grad, atol=1e-7 * factor**2
        )


def small_case(x, which):
    cases = [
        lambda x: 0.5 * (x[0] ** 2 - 1.05 * x[1] ** 2),
        lambda x: 0.5 * (x[1] ** 2 - 1.05 * x[0] ** 2),
        lambda x: x[0] ** 2 + x[1] ** 2,
        rosenbrock,
        lambda x: x[0],
        lambda x: -x[0] * x[1],
        lambda x: x[0] * x[1],
    ]
    return jax.lax.switch(which, cases, x)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["dense", "Steihaug", "LBFGS"])
def test_small_cases(name):
    def solve(which, x0, lower, upper):
        x0, lower, upper = (np.broadcast_to(v, 3).astype(float) for v in (x0, lower, upper))
        sol = minimize(small_case, x0, which, bounds=(lower, upper), method=METHODS[name])
        assert sol.success, which
        return sol

    assert_array_equal(solve(2, [0, 0.5, 0], 0, 1).x, 0)
    assert_allclose(solve(3, 2, [0, 0, 2], [10, 10, 2]).x, [1.188614, 1.413597, 2], 1e-6)
    assert_array_equal(solve(4, 5, 4, 4).x, 4)
    if name != "LBFGS":
        assert_allclose([solve(which, 0, -2, 2).value for which in (0, 1)], -2.1)
        # At a corner with no gradient, only the curvature that points inward counts.
        assert [solve(which, 0, 0, 1).value for which in (5, 6)] == [-1, 0]


@pytest.mark.parametrize("name", ["dense", "Steihaug", "LBFGS"])
def test_no_point_outside_is_evaluated(name):
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return rosenbrock(x) + jnp.sum(x)

    lower, upper = np.float32([0.1, 1 / 3, -1]), np.float32([0.7, 2, 0.05])
    sol = minimize(
        fun, np.float32([5, -5, 0]), bounds=(lower, upper), method=METHODS[name], scale=0.3
    )
    jax.effects_barrier()
    assert sol.success and sol.x.dtype == "float32" and len(seen) > 3
    assert (lower <= np.array(seen)).all() and (np.array(seen) <= upper).all()


def test_resuming_with_a_bound_lifted():
    first = minimize(rosenbrock, np.zeros(3), bounds=(None, 0.7))
    second = minimize(rosenbrock, np.zeros(3), bounds=(None, 9.0), state=first.state)
    assert second.success
    assert_allclose(second.x, 1, 1e-12)


def test_a_step_stays_within_the_radius():
    sol = minimize(rosenbrock, np.zeros(3), bounds=(-0.01, 1), radius=0.05, max_steps=1)
    assert 0.04 < np.linalg.norm(sol.x) <= 0.05 * (1 + 1e-12)


@pytest.mark.parametrize("method", [None, trjax.Newton(bandwidth=1)], ids=repr)
def test_an_obstacle_problem(method):
    t = np.linspace(0, 1, 402)[1:-1]

    def energy(u):
        return 0.5 * jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) * 401 + 8 * jnp.sum(u) / 401

    sol = minimize(energy, np.zeros(400), bounds=(-0.25, None), method=method)
    edge = np.minimum(np.minimum(t, 1 - t), 0.25)
    assert sol.success
    assert_allclose(sol.x, 4 * edge**2 - 2 * edge, atol=1e-5)


def test_traced_bounds_under_vmap():
    def solve(lower, upper):
        return minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2), bounds=(lower, upper))

    sol = jax.vmap(solve)(jnp.array([2, -jnp.inf, 1, jnp.nan]), jnp.array([3, jnp.inf, 0, 1]))
    assert list(sol.status) == [0, 0, Status.INVALID_INPUT, Status.INVALID_INPUT]
    assert_allclose(sol.x[:, 0], [2, 1, 0, 0])


def distance_from_five(x):
    return sum(jnp.sum((leaf - 5) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    ("x0", "bounds", "answer"),
    [
        ([0, 0], [(0, 1), (2, 3)], [1, 3]),
        ([0, 0], ([0, 1], [2, 3]), [2, 3]),
        ([0, 0], [(6, None), (None, 3)], [6, 3]),
        ([0, 0], scipy.optimize.Bounds([0, 1], [2, 3]), [2, 3]),
        ([0, 0], (None, 4), [4, 4]),
        ([0, 0, 0], ((0, 1), (0, 2), (0, 3)), [1, 2, 3]),
        ((0, 0), [(0, 1), (2, 3)], [1, 3]),
        ({"a": np.zeros(2), "b": 0.0}, ({"a": None, "b": 7}, {"a": [1, 2], "b": None}), [1, 2, 7]),
    ],
)
def test_spellings(x0, bounds, answer):
    sol = minimize(distance_from_five, x0, bounds=bounds)
    assert_array_equal(np.hstack(jax.tree.leaves(sol.x)), answer)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": ((0, 1), (2, 3))}, r"ambiguous.*np.array\(\[0, 1\]\).*\[\(0, 1\), \(2, 3\)\]"),
        ({"bounds": (1, 0)}, "lower ≤ upper"),
        ({"bounds": (np.zeros(3), 1)}, "`bounds` must be a scalar, or a pytree"),
        ({"bounds": 1.0}, "`bounds` must be a tuple"),
        ({"bounds": (0, 1), "line_search": True}, "can't be used with `bounds`"),
    ],
)
def test_misuse(options, words):
    with pytest.raises(ValueError, match=words):
        minimize(rosenbrock, np.zeros(2), **options)


def test_a_barrier_that_leaves_a_finite_box_has_not_shown_it_unbounded():
    def solve(upper):
        method = trjax.ModifiedBarrier(mu=10.0)
        return minimize(lambda x: -jnp.sum(x**4), np.full(2, 0.5), bounds=(0, upper), method=method)

    sol = solve(1.0)
    assert sol.success and (sol.x == 1).all()
    assert solve(np.array([1, np.inf])).status == trjax.Status.UNBOUNDED


def test_the_barrier_wastes_no_steps_on_multipliers_that_are_still_changing():
    """Elastic torsion on a grid. With a fixed reduction in each round it takes over 190."""

    def energy(u):
        wide = jnp.pad(u, 1)
        slopes = jnp.sum(jnp.diff(wide, axis=0) ** 2) + jnp.sum(jnp.diff(wide, axis=1) ** 2)
        return slopes / 2 - 10 * jnp.sum(u) / 41**2

    edge = np.minimum(np.arange(1, 41), np.arange(40, 0, -1)) / 41
    limit, method = np.minimum.outer(edge, edge), trjax.ModifiedBarrier(trjax.LBFGS(3))
    sol = minimize(energy, 0 * limit, bounds=(-limit, limit), method=method, gtol=1e-5)
    assert sol.success and sol.stats.value_evals < 150


def test_a_large_start_does_not_put_a_small_variable_on_its_bound():
    """Substrate inhibition in moles. The first steps land on 0, where the model is NaN."""
    doses = np.geomspace(1e-6, 1e-2, 25, dtype="float32")

    def rate(p):
        return p[2] * doses / (p[1] + doses + doses**2 / p[0])

    truth = np.array([2e-3, 5e-5, 2e-9], "float32")
    errors = 0.03 * rate(truth) + np.float32(1e-11)
    data = rate(truth) + errors * np.random.default_rng(0).standard_normal(25, "float32")

    def fit(start):
        return trjax.least_squares(
            lambda p: (rate(p) - data) / errors, start, bounds=(0, None), loss="huber", loss_scale=2
        )

    best = fit(truth).value
    for start in (0.1, 0.3, 1, 2):
        sol = fit(np.full(3, start, "float32"))
        assert not sol.success or sol.value <= 1.001 * best

"""The interior method, against closed forms, SciPy and its own optimality conditions."""

import dataclasses
import functools

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import trjax
from trjax import Status

pytestmark = pytest.mark.slow

minimize = functools.partial(trjax.minimize, method=trjax.InteriorPoint())
INF = np.inf
DTYPES = ("float64", "float32")


def ball(x):
    return jnp.sum((x - jnp.array([2, -1, 0.5], x.dtype)) ** 2)


# Each has an objective, up to four equalities, up to two inequalities, bounds and a start.
AWKWARD = {
    "a start at the maximum": (
        (lambda x: x[2], lambda x: [x @ x - 1], lambda x: [], (-INF, INF), [0, 0, 1]),
        [0, 0, -1],
    ),
    "a start where the constraint is flat": (
        (lambda x: x[2], lambda x: [x @ x - 1], lambda x: [], (-INF, INF), [0, 0, 0]),
        [0, 0, -1],
    ),
    "a saddle within an inequality": (
        (
            lambda x: x[0] ** 2 + x[1] ** 2 - x[2] ** 2,
            lambda x: [],
            lambda x: [1 - x @ x],
            (-INF, INF),
            [0.3, 0, 0],
        ),
        -1,
    ),
    "a shallow saddle": (
        (
            lambda x: x[0] ** 2 + x[1] ** 2 - 0.005 * x[2] ** 2,
            lambda x: [x[0] - x[1]],
            lambda x: [],
            ([-INF, -INF, -1], [INF, INF, 1]),
            [1, 2, 0],
        ),
        -0.005,
    ),
    "an equality that pins a bound": (
        (ball, lambda x: [x[0] + x[1]], lambda x: [], (0, INF), [1, 2, 3]),
        [0, 0, 0.5],
    ),
    "two inequalities with no interior": (
        (ball, lambda x: [], lambda x: [x[0] - x[1], x[1] - x[0]], (-INF, INF), [1, 2, 3]),
        [0.5, 0.5, 0.5],
    ),
    "more equalities than variables": (
        (
            ball,
            lambda x: [x[0] - 1, x[1] - 2, x[2] - x[0], x @ x - 6],
            lambda x: [],
            (-INF, INF),
            [0, 0, 0],
        ),
        [1, 2, 1],
    ),
    "a multiplier of zero": (
        (ball, lambda x: [], lambda x: [2 - x[0]], (-1, INF), [0, 0, 0]),
        [2, -1, 0.5],
    ),
    "a fixed variable": (
        (ball, lambda x: [x[0] - x[1]], lambda x: [], ([-INF, -INF, 7], [INF, INF, 7]), [0, 0, 0]),
        [0.5, 0.5, 7],
    ),
    "a whole edge of solutions": (
        (lambda x: -x[0] - x[1], lambda x: [], lambda x: [1 - x[0] - x[1]], (0, 5), [3, 1, 0]),
        -1,
    ),
    "no objective": (
        (lambda x: 0 * x[0], lambda x: [x @ x - 4], lambda x: [x[0] - 1], (-INF, INF), [0, 1, 0]),
        0,
    ),
    "a quartic": (
        (
            lambda x: jnp.sum(x**4) + 1,
            lambda x: [x[0] - x[1]],
            lambda x: [],
            (-INF, INF),
            [1, 2, 3],
        ),
        1,
    ),
    # Wächter and Biegler (2000): no step that stays interior can reach the constraints.
    "a blocked start": (
        (
            lambda x: x[0],
            lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
            lambda x: [],
            ([-INF, 0, 0], INF),
            [-2, 3, 1],
        ),
        [1, 0, 0.5],
    ),
    "an inflection in the violation": (
        (ball, lambda x: [x[0] ** 3 + 1], lambda x: [], (-INF, INF), [0, 0, 0]),
        [-1, -1, 0.5],
    ),
    "an infinite slope on a bound": (
        (
            lambda x: jnp.sqrt(x[0]) + ball(x * jnp.array([0, 1, 1], x.dtype)),
            lambda x: [x[1] - x[2] - 1],
            lambda x: [],
            (0, INF),
            [1, 1, 1],
        ),
        [0, 1, 0],
    ),
    "inconsistent equalities": (
        (ball, lambda x: [x[0] - 1, x[0] - 2], lambda x: [], (-INF, INF), [0, 0, 0]),
        Status.INFEASIBLE,
    ),
    "a ball outside the box": (
        (ball, lambda x: [], lambda x: [1 - x @ x], (1, 2), [2, 2, 2]),
        Status.INFEASIBLE,
    ),
    "no lower bound": (
        (lambda x: -x[0], lambda x: [x[0] - x[1]], lambda x: [x[2]], (0, INF), [1, 2, 3]),
        Status.UNBOUNDED,
    ),
    "no minimiser": (
        (
            lambda x: 1 + jnp.exp(-x[0]) + x[1] ** 2,
            lambda x: [x[1] - x[2]],
            lambda x: [],
            (-INF, INF),
            [1, 2, 3],
        ),
        Status.STALLED,
    ),
}


def chosen(part, rows, filler):
    def padded(function):
        if rows is None:
            return function
        return lambda x: jnp.stack([*function(x), *[filler + 0 * x[0]] * rows][:rows])

    functions = [padded(problem[part]) for problem, _ in AWKWARD.values()]
    return lambda x, case: jax.lax.switch(case, functions, x)


PARTS = chosen(0, None, None), chosen(1, 4, 0), chosen(2, 2, 1)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_problems_end_with_a_true_status(name, dtype):
    (*_, bounds, x0), expected = AWKWARD[name]
    bounds = tuple(np.broadcast_to(np.array(side, dtype), 3) for side in bounds)
    constraints = {"bounds": bounds, "equality": PARTS[1], "inequality": PARTS[2]}
    case = np.int32(list(AWKWARD).index(name))
    sol = minimize(PARTS[0], np.array(x0, dtype), (case,), **constraints)
    assert sol.x.dtype == dtype and np.all((bounds[0] <= sol.x) & (sol.x <= bounds[1]))
    if isinstance(expected, Status):
        assert sol.status == expected
        return
    tolerance = 100 * np.finfo(dtype).eps ** 0.8
    assert sol.success and sol.violation <= tolerance
    assert_allclose(sol.x if np.ndim(expected) else sol.value, expected, atol=tolerance)


def projection(x, target, weights, rows, limits):
    return 0.5 * jnp.sum(weights * (x - target) ** 2)


def half_spaces(x, target, weights, rows, limits):
    return rows @ x - limits


@pytest.mark.parametrize("dtype", DTYPES)
def test_quadratic_programs_with_a_planted_solution_in_unlike_units(dtype):
    """The solution and its multipliers are picked, and the target follows from them."""
    rng, lanes, n, m = np.random.default_rng(0), 40, 6, 5
    reach = 6 if dtype == "float64" else 2
    units = 10 ** (
        rng.uniform(-reach, reach, (lanes, 1)) + rng.uniform(-reach, reach, (lanes, n)) / 2
    )
    row_units, factor = (10 ** rng.uniform(-reach, reach, (lanes, k)) for k in (m, 1))
    is_free, is_active = np.arange(n) >= 2, np.arange(m) < 2
    x, rows = is_free * rng.uniform(0.5, 2, (lanes, n)), rng.normal(size=(lanes, m, n))
    y, z = is_active * rng.uniform(0.5, 2, (lanes, m)), ~is_free * rng.uniform(0.5, 2, (lanes, n))
    limits = np.einsum("lmn,ln->lm", rows, x) - ~is_active * rng.uniform(0.5, 2, (lanes, m))
    target = x - np.einsum("lmn,lm->ln", rows, y) - z
    rows = rows * row_units[:, :, None] / units[:, None, :]
    data = [
        a.astype(dtype)
        for a in (units, target * units, factor / units**2, rows, limits * row_units)
    ]

    def solve(x0, *args):
        return minimize(projection, x0, args, bounds=(0, None), inequality=half_spaces)

    sol, tolerance = jax.vmap(solve)(*data), 1e-8 if dtype == "float64" else 2e-3
    assert np.all(sol.success)
    assert_allclose(sol.x / units, x, atol=tolerance)
    assert_allclose(sol.multipliers.inequality * row_units / factor, y, atol=10 * tolerance)
    assert_allclose(sol.multipliers.lower * units / factor, z, atol=10 * tolerance)
    assert_array_equal(sol.x[:, :2], 0)
    assert_array_equal(sol.multipliers.inequality[:, 2:], 0)


def price(x, units, prices, rows, limits):
    return prices @ (x / units)


def within_a_ball(x, units, prices, rows, limits):
    return jnp.append(rows @ (x / units), -jnp.sum((x / units) ** 2)) - limits


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_linear_objective_on_a_ball_in_units_that_swamp_each_other(dtype):
    """The start is all ones, whatever the units. Only the ball's multiplier gives curvature."""
    rng, lanes, n, eps = np.random.default_rng(1), 100, 6, np.finfo(dtype).eps
    units = eps ** rng.uniform(-0.45, 0.45, (lanes, n))
    x, rows = rng.uniform(0.5, 2, (lanes, n)) * (np.arange(n) > 0), rng.normal(size=(lanes, 2, n))
    limits = np.c_[np.einsum("lmn,ln->lm", rows, x) - [0, 1], -np.sum(x**2, axis=1)]
    prices = rows[:, 0] - 2 * x + (x == 0)

    def solve(*args):
        start = np.ones(n, dtype)
        return trjax.minimize(price, start, args, bounds=(0, None), inequality=within_a_ball)

    sol = jax.vmap(solve)(*(a.astype(dtype) for a in (units, prices, rows, limits)))
    assert np.all(sol.success)
    assert_allclose(sol.x / units, x, atol=eps**0.3)


def line_misfit(w, times, heights):
    return jnp.sum((w[0] + w[1] * times - heights) ** 2) + w[2] ** 2


def above_one(w, *_):
    return w[2] - 1


@pytest.mark.parametrize("offset", [0, 1e6, 1.7e9, 1e11])
def test_the_default_crosses_a_long_valley(offset):
    times = np.linspace(0, 100, 50)
    heights = 3 + 0.02 * times + 0.1 * np.sin(times)
    sol = trjax.minimize(line_misfit, np.zeros(3), (offset + times, heights), inequality=above_one)
    assert sol.success and sol.x[2] == pytest.approx(1, abs=1e-9)
    assert_allclose(sol.x[1], np.polyfit(times, heights, 1)[0], rtol=1e-4)


@pytest.mark.parametrize("dtype", DTYPES)
def test_separable_classes_have_no_minimiser(dtype):
    features = np.random.default_rng(0).normal(size=(60, 2))
    signed = (features * np.sign(features @ [1, 2])[:, None]).astype(dtype)

    def loss(w):
        return jnp.sum(jax.nn.softplus(-signed @ w[:2])) + w[2] ** 2

    assert minimize(loss, np.zeros(3, dtype), inequality=above_one).status == Status.STALLED


KNOTS = 60


def effort(plan, first, weight):
    return jnp.sum(plan["angle"] ** 2 + plan["spin"] ** 2) + weight * jnp.sum(plan["torque"] ** 2)


def pendulum(plan, first, weight):
    """The last row is long: the torque must average to zero."""
    angle, spin, torque = plan["angle"], plan["spin"], plan["torque"]
    return [
        jnp.diff(angle, prepend=first) - 0.1 * spin,
        jnp.diff(spin, prepend=0) - 0.1 * (torque - jnp.sin(angle)),
        jnp.mean(torque),
    ]


def steer(first, weight, dtype="float64", **options):
    plan = dict.fromkeys(("angle", "spin", "torque"), np.zeros(KNOTS, dtype))
    limit = {"angle": INF, "spin": INF, "torque": 0.4}
    bounds = ({name: -size for name, size in limit.items()}, limit)
    return trjax.minimize(
        effort, plan, (first, weight), bounds=bounds, equality=pendulum, **options
    )


@pytest.fixture(scope="module")
def steered():
    return steer(1.0, 0.3)


def test_a_sparse_problem_agrees_with_scipy(steered):
    flat, unravel = jax.flatten_util.ravel_pytree(steered.x)
    value = jax.jit(jax.value_and_grad(lambda x: effort(unravel(x), 1.0, 0.3)))
    rows = jax.jit(lambda x: jnp.hstack(pendulum(unravel(x), 1.0, 0.3)))
    peer = scipy.optimize.minimize(
        lambda x: jax.tree.map(np.array, value(x)),
        np.zeros(len(flat)),
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * (2 * KNOTS) + [(-0.4, 0.4)] * KNOTS,
        constraints={"type": "eq", "fun": rows, "jac": jax.jit(jax.jacfwd(rows))},
        options={"ftol": 1e-14, "maxiter": 300},
    )
    assert steered.success and steered.stats.steps <= 20
    assert steered.stats.hvp_evals <= 3 * steered.stats.steps
    assert_allclose(flat, peer.x, atol=1e-5)
    assert_array_equal(np.abs(steered.x["torque"]) == 0.4, np.abs(peer.x[-KNOTS:]) > 0.4 - 1e-7)


def test_a_state_warm_starts_a_changed_problem(steered):
    assert steer(1.0, 0.3, state=steered.state).stats.steps == 1
    for first in (1.02, 0.9, -2.0):
        cold, warm = steer(first, 0.3), steer(first, 0.3, state=steered.state)
        assert cold.success and warm.success
        assert_allclose(warm.x["torque"], cold.x["torque"], atol=1e-9)
        assert first < 0 or 2 * warm.stats.steps <= cold.stats.steps


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_a_solve_in_pieces_gets_there(steered, steps):
    sol = steer(1.0, 0.3, state=steer(1.0, 0.3, max_steps=steps).state, max_steps=steps)
    assert sol.status == Status.MAX_STEPS
    for _ in range(40):
        sol = steer(1.0, 0.3, state=sol.state, max_steps=steps or 100)
    assert sol.success
    assert_allclose(sol.x["torque"], steered.x["torque"], atol=1e-9)


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-6), ("float32", 1e-2)])
def test_derivatives_through_the_sparse_factor(dtype, rtol):
    def loss(inputs, dtype="float64"):
        return jnp.sum(steer(*inputs, dtype).x["angle"] ** 2)

    inputs = np.array([1.0, 0.3])
    differences = [
        (loss(tuple((inputs + h).tolist())) - loss(tuple((inputs - h).tolist()))) / 2e-6
        for h in 1e-6 * np.eye(2)
    ]
    assert_allclose(jax.grad(loss)(inputs.astype(dtype), dtype), differences, rtol=rtol)


def test_a_sparse_solve_and_its_derivative_lower_for_accelerators():
    slope = jax.jit(jax.grad(lambda weight: steer(1.0, weight, gtol=1e-6).x["angle"][-1]))
    exported = jax.export.export(slope, platforms=("cuda", "tpu"))(0.3)
    assert "callback" not in exported.mlir_module()


def test_no_point_outside_the_bounds_is_evaluated():
    seen = []

    def watched(x):
        jax.debug.callback(seen.append, x)
        return 1e4 * ball(x)

    options = {"bounds": (0, 1), "gtol": 1e-8, "iterates": True}
    sol = minimize(watched, np.array([5.0, 2, -3]), equality=lambda x: x[1] + x[2], **options)
    assert sol.success and np.min(seen) == 0 and np.max(seen) == 1
    assert sol.history.length == sol.stats.steps + 1
    assert_array_equal(sol.history.x[sol.stats.steps], sol.x)


@pytest.mark.parametrize("autodiff", ["mixed", "forward", "reverse"])
def test_a_fit_with_constraints(autodiff):
    t = np.linspace(0, 1, 20)
    basis, data = np.vander(t, 3), 1e-9 * np.sin(3 * t)
    sol = trjax.least_squares(
        lambda w: basis @ w - data,
        np.zeros(3),
        equality=lambda w: jnp.sum(w) - 1e-9,
        method=trjax.InteriorPoint(),
        autodiff=autodiff,
        gtol=1e-20,
    )
    system = np.block([[basis.T @ basis, np.ones((3, 1))], [np.ones(3), 0]])
    exact = np.linalg.solve(system, np.append(basis.T @ data, 1e-9))
    assert sol.success and sol.stats.steps <= 3
    assert_allclose([*sol.x, -sol.multipliers.equality], exact, rtol=1e-8)


def test_bounds_alone_and_linear_equalities():
    options = {"method": trjax.InteriorPoint(), "gtol": 1e-9}
    assert_allclose(minimize(ball, np.zeros(3), bounds=(0, 1), **options).x, [1, 0, 0.5])
    sol = minimize(ball, np.zeros(3), linear_equality=(np.ones(3), 0), **options)
    assert_allclose([*sol.x, *sol.multipliers.linear_equality], [1.5, -1.5, 0, -1], atol=1e-9)


def test_its_state_and_that_of_the_augmented_lagrangian_are_interchangeable():
    options = {"inequality": lambda x: 1 - x @ x, "gtol": 1e-8}
    methods = (trjax.InteriorPoint(), trjax.AugmentedLagrangian())
    for first, second in (methods, methods[::-1]):
        state = minimize(ball, np.zeros(3), method=first, max_steps=2, **options).state
        sol = minimize(ball, np.zeros(3), method=second, state=state, **options)
        assert sol.success
        assert_allclose(sol.x, np.array([2, -1, 0.5]) / 5.25**0.5, atol=1e-7)
    other_format = dataclasses.replace(state, version=state.version + 1)
    sol = minimize(ball, np.zeros(3), method=second, state=other_format, **options)
    assert sol.status == Status.INVALID_INPUT


def test_indices_in_the_arguments():
    n, method = 6000, trjax.InteriorPoint
    problem = (lambda x, _: jnp.sum((x - jnp.arange(n)) ** 2), np.zeros(n), (np.arange(n)[::-1],))
    options = {"equality": lambda x, order: (x - x[order])[: n // 2], "gtol": 1e-6}
    with pytest.raises(ValueError, match='sparsity="auto"'):
        minimize(*problem, method=method(), **options)
    assert_allclose(minimize(*problem, method=method(sparsity="auto"), **options).x, (n - 1) / 2)


def test_misuse():
    with pytest.raises(ValueError, match="finds its patterns"):
        trjax.InteriorPoint(sparsity=np.eye(2))
    with pytest.raises(ValueError, match="line_search"):
        minimize(
            ball, np.zeros(3), equality=jnp.sum, method=trjax.InteriorPoint(), line_search=True
        )

"""Minimisations and fits on a sparse factor, against closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import trjax
from trjax import GaussNewton, Newton, Status, least_squares, minimize

pytestmark = pytest.mark.slow

POSES = 150


def pose_graph(noise):
    """Three laps of a circle: true poses, edges, measurements, and a start that has drifted."""
    rng, turn = np.random.default_rng(0), np.arange(POSES) * 6 * np.pi / POSES
    truth = np.stack([8 * np.sin(turn), 8 - 8 * np.cos(turn), turn], axis=1)
    closures = np.arange(POSES // 3, POSES, 4)
    edges = np.append([range(POSES - 1), range(1, POSES)], [closures - POSES // 3, closures], 1)
    measured = np.asarray(moves(truth[1:], edges)) + noise * rng.normal(size=(edges.shape[1], 3))
    return truth[1:], edges, measured, truth[1:] + np.cumsum(rng.normal(0, 0.03, (POSES - 1, 3)), 0)


def moves(free, edges):
    a, b = jnp.pad(free, ((1, 0), (0, 0)))[edges]
    c, s, (x, y, angle) = jnp.cos(a[:, 2]), jnp.sin(a[:, 2]), (b - a).T
    return jnp.stack([c * x + s * y, c * y - s * x, angle], axis=1)


def misfit(free, edges, measured):
    return moves(free, edges) - measured


TRUTH, EDGES, MEASURED, START = pose_graph(0.01)


def fixed_misfit(free, measured):
    return misfit(free, EDGES, measured)


def is_direct(solution):
    """A matrix-free solve of these problems takes hundreds of iterations a step."""
    return solution.stats.subproblem_iters <= 2 * solution.stats.steps + 4


@functools.cache
def by_scipy():
    flat = jax.jit(lambda x: fixed_misfit(x.reshape(-1, 3), MEASURED).ravel())
    options = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-12, "max_nfev": 30}
    return scipy.optimize.least_squares(flat, TRUTH.ravel(), jax.jacfwd(flat), **options).cost


@pytest.mark.quick
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_default_call_untangles_a_pose_graph(dtype):
    solution = least_squares(fixed_misfit, START.astype(dtype), MEASURED.astype(dtype))
    assert solution.success and is_direct(solution) and solution.x.dtype == dtype
    assert solution.value == pytest.approx(by_scipy(), rel=1e-9 if dtype == "float64" else 1e-3)


def test_bounds_and_a_robust_loss():
    options = {"loss": "soft_l1", "loss_scale": 0.01, "bounds": (None, 15.5), "gtol": 1e-9}
    solution = least_squares(fixed_misfit, START, MEASURED, **options)
    assert solution.success and solution.x.max() == 15.5
    grad = jax.grad(lambda x: 0.01 * jnp.sum(jnp.hypot(0.01, fixed_misfit(x, MEASURED))))(
        solution.x
    )
    assert np.abs(np.where(solution.x == 15.5, np.maximum(grad, 0), grad)).max() < 2e-9


def test_auto_reads_indices_and_follows_new_ones():
    method, order = GaussNewton(sparsity="auto"), np.roll(np.arange(len(MEASURED)), 7)
    for args in [(EDGES, MEASURED), (jnp.asarray(EDGES[:, order]), MEASURED[order])]:
        solution = least_squares(misfit, START, args, method=method, gtol=1e-9)
        assert is_direct(solution) and solution.value == pytest.approx(by_scipy())


def test_traced_indices_need_a_pattern_and_a_batch_keeps_its_lanes_apart():
    def solve(edges, measured, sparsity):
        method = GaussNewton(sparsity=sparsity)
        return least_squares(misfit, START, (edges, measured), method=method, gtol=1e-9)

    with pytest.warns(UserWarning, match="find_sparsity"):
        jax.eval_shape(lambda edges: solve(edges, MEASURED, "auto").x, EDGES)
    pattern = trjax.find_sparsity(misfit, START, (EDGES, MEASURED))
    batch = np.stack([MEASURED, np.nan * MEASURED, pose_graph(0)[2]])
    found = jax.jit(jax.vmap(lambda e, m: solve(e, m, pattern), (None, 0)))(EDGES, batch)
    assert found.status.tolist() == [Status.CONVERGED, Status.NONFINITE, Status.CONVERGED]
    assert found.value[0] == pytest.approx(by_scipy())
    np.testing.assert_allclose(found.x[2], TRUTH, atol=1e-6)


@pytest.mark.parametrize("kind", ["fit", "minimum"])
def test_an_incomplete_pattern_costs_only_speed(kind):
    rows = trjax.find_sparsity(fixed_misfit, START, MEASURED).toarray()
    rows[-30:] = False
    method = GaussNewton(sparsity=rows) if kind == "fit" else Newton(sparsity=rows.T @ rows)
    solution = least_squares(fixed_misfit, START, MEASURED, method=method, gtol=1e-9, max_steps=60)
    assert solution.success and solution.value == pytest.approx(by_scipy())


def test_the_derivative_in_the_measurements_is_that_of_finite_differences():
    @jax.jit
    @jax.value_and_grad
    def loss(measured):
        return jnp.sum(jnp.sin(least_squares(fixed_misfit, START, measured, gtol=1e-11).x))

    change = 1e-6 * np.random.default_rng(2).normal(size=MEASURED.shape)
    difference = (loss(MEASURED + change)[0] - loss(MEASURED - change)[0]) / 2
    assert np.sum(loss(MEASURED)[1] * change) == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.parametrize("kind", ["fit", "minimum"])
def test_the_derivative_in_float32_is_that_of_the_closed_form(kind):
    """A smoother, whose matrix has a condition number of 3,600."""
    size = 250
    signal, weights = np.random.default_rng(0).normal(size=(2, size)).astype("float32")

    def residual(u, signal):
        return jnp.append(30 * jnp.diff(u), u - signal)

    def loss(signal):
        start = jnp.zeros_like(signal)
        if kind == "fit":
            return weights @ least_squares(residual, start, signal, gtol=1e-3).x
        options = {"method": Newton(sparsity="auto"), "gtol": 1e-3}
        return weights @ minimize(lambda u: jnp.sum(residual(u, signal) ** 2), start, **options).x

    slopes, steps = jax.jit(jax.grad(loss))(signal), 30 * np.diff(np.eye(size), axis=0)
    expected = np.linalg.solve(steps.T @ steps + np.eye(size), weights)
    assert slopes.dtype == np.float32
    np.testing.assert_allclose(slopes, expected, atol=1e-4 * np.abs(expected).max())


def test_a_resumed_fit_goes_on_as_if_unpaused_and_its_state_is_the_matrix_free_one():
    def solve(max_steps, state=None, method=None):
        options = {"max_steps": max_steps, "state": state, "method": method, "radius": None}
        return least_squares(fixed_misfit, 0 * START, MEASURED, gtol=1e-9, **options)

    paused = solve(4)
    np.testing.assert_allclose(solve(3, paused.state).x, solve(7).x, atol=1e-9)
    other = jax.eval_shape(lambda: solve(4, method=GaussNewton(trjax.Steihaug())).state)
    assert jax.tree.structure(other) == jax.tree.structure(paused.state)


def test_dense_rows_and_a_shared_variable_do_not_spoil_the_rest():
    size = 3000
    slopes = np.random.default_rng(0).normal(size=size - 1)

    def residual(x):
        heights = x["heights"]
        steps = jnp.diff(heights) - slopes - x["tilt"]
        return steps, jnp.mean(heights) - 2, x["tilt"] - 0.01

    solution = least_squares(residual, {"heights": np.zeros(size), "tilt": 0.0})
    heights = np.append(0, np.cumsum(slopes + 0.01))
    assert solution.success and solution.stats.hvp_evals < 1000
    np.testing.assert_allclose(solution.x["heights"], heights - heights.mean() + 2, atol=1e-6)


def test_a_fit_ends_promptly_when_its_value_is_noisy():
    """Ranges of kilometres that are right to centimetres leave the value four digits short."""
    rng, marks = np.random.default_rng(0), np.arange(900).reshape(30, 30)[:-2, :-2].reshape(-1, 1)
    pairs = [0, 0, 0, 1, 0, 0, 2, 60, 62, 62], [1, 30, 31, 30, 2, 60, 32, 61, 61, 32]
    first, second = ((marks + ends).ravel() for ends in pairs)
    truth = 800 * (np.indices((30, 30)).reshape(2, -1).T + rng.uniform(-0.3, 0.3, (900, 2)))
    ranges = np.linalg.norm(truth[first] - truth[second], axis=1)

    def residual(x, ranges):
        places, biases = x
        found = jnp.linalg.norm(places[first] - places[second], axis=1)
        return found + biases[first] + biases[second] - ranges, (places - truth)[::7], 0.1 * biases

    ranges = rng.normal(ranges, 0.03)
    solution = least_squares(residual, (rng.normal(truth, 30), np.zeros(900)), ranges)
    assert solution.success and solution.stats.steps < 20
    grad = jax.grad(lambda x: sum(jnp.sum(part**2) for part in residual(x, ranges)))(solution.x)
    assert max(np.abs(part).max() for part in grad) < 1e-9


def test_a_fit_ends_promptly_when_some_variables_run_off():
    """A point whose mean parallax is negative is best placed at infinity."""
    parallax = np.random.default_rng(0).normal(0.1, 0.1, (2, 300))
    solution = least_squares(lambda x: (1 + x[None] ** 2) ** -0.5 - parallax, np.full(300, 5.0))
    least = np.sum((np.maximum(parallax.mean(axis=0), 0) - parallax) ** 2) / 2
    assert solution.status == Status.STALLED and solution.stats.steps < 30
    assert solution.value == pytest.approx(least, rel=1e-7)


def test_a_fit_with_nothing_pinned_succeeds():
    def residual(poses):
        return fixed_misfit(poses[1:] - poses[:1] * np.array([[1, 1, 0]]), MEASURED)

    solution = least_squares(residual, np.vstack([np.zeros(3), START]))
    assert solution.success and solution.value == pytest.approx(by_scipy())


def beam(size):
    bending = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(size - 2, size))
    stiffness = bending.T @ bending + 1e-8 * scipy.sparse.eye_array(size)
    load = 1e-8 * np.sin(np.linspace(0, 9, size))

    def energy(u):
        return jnp.sum(jnp.diff(u, 2) ** 2) / 2 + 1e-8 * jnp.sum(u**2) / 2 - jnp.sum(load * u)

    return energy, scipy.sparse.linalg.spsolve(stiffness.tocsc(), load)


def test_newton_turns_to_direct_steps_when_products_cost_more():
    energy, expected = beam(3000)
    solution = minimize(energy, np.zeros(3000))
    assert solution.success and solution.stats.hvp_evals < 3000
    np.testing.assert_allclose(solution.x, expected, atol=1e-6)


@pytest.mark.parametrize("bounds", [None, (-0.5, 2.0)])
def test_newton_leaves_a_saddle_whose_way_out_the_gradient_never_shows(bounds):
    def wells(x):
        a, b = x.T
        return jnp.sum((a - 1) ** 2 + (b**2 - 1) ** 2) + jnp.sum(jnp.diff(b) ** 2) * 1e3

    method = Newton(sparsity="auto")
    solution = minimize(wells, np.zeros((100, 2)), method=method, bounds=bounds, gtol=1e-8)
    assert solution.success and np.all(np.abs(solution.x[:, 1]) >= 0.5)
    assert solution.value == pytest.approx(0 if solution.x[0, 1] != -0.5 else 56.25, abs=1e-9)


def test_the_optax_transformation_takes_direct_steps_if_asked():
    energy, expected = beam(200)
    optimizer = trjax.optax.trust_region(Newton(sparsity="auto"), gtol=1e-14)

    @jax.jit
    def step(u, state):
        value, grad = jax.value_and_grad(energy)(u)
        updates, state = optimizer.update(grad, state, u, value=value, grad=grad, value_fn=energy)
        return optax.apply_updates(u, updates), state

    u, state = jnp.zeros(200), optimizer.init(jnp.zeros(200))
    for _ in range(12):
        u, state = step(u, state)
    np.testing.assert_allclose(u, expected, atol=1e-5)


def test_too_much_fill_falls_back_or_raises():
    size = 60_000
    first, second = np.random.default_rng(0).integers(size, size=(2, 4 * size))

    def residual(x):
        return x[first] - x[second], x - 1

    def trace(method):
        return jax.eval_shape(lambda x: least_squares(residual, x, method=method).x, np.ones(size))

    assert trace(None).shape == (size,)
    with pytest.raises(ValueError, match="sparse factor would hold more"):
        trace(GaussNewton(trjax.MoreSorensen(), sparsity="auto"))


@pytest.mark.parametrize(
    ("sparsity", "words"),
    [(np.eye(3), "3 × 3, but the Jacobian"), ("dense", "no pattern"), (np.ones(3), "a matrix")],
)
def test_a_wrong_pattern_is_refused(sparsity, words):
    with pytest.raises(ValueError, match=words):
        least_squares(fixed_misfit, START, MEASURED, method=GaussNewton(sparsity=sparsity))


@pytest.mark.parametrize("options", [{"equality": jnp.sum}, {"solver": trjax.Steihaug()}])
def test_a_pattern_that_nothing_uses_is_warned_of(options):
    method = GaussNewton(options.get("solver"), sparsity="auto")
    with pytest.warns(UserWarning, match="`sparsity`"):
        jax.eval_shape(
            lambda x: least_squares(jnp.sin, x, method=method, equality=options.get("equality")).x,
            np.ones(3),
        )


def test_the_patterns_of_asdex_are_accepted():
    asdex = pytest.importorskip("asdex")
    for detect, kind, fun in [
        (asdex.jacobian_sparsity, GaussNewton, lambda x: jnp.diff(x) ** 2),
        (asdex.hessian_sparsity, Newton, lambda x: jnp.sum(jnp.diff(x) ** 4)),
    ]:
        own = trjax.find_sparsity(fun, np.ones(9))
        assert kind(sparsity=detect(fun, jnp.ones(9))).pattern == kind(sparsity=own).pattern


def test_an_ill_conditioned_fit_has_its_derivative():
    """The fit integrates the bends twice, so its JᵀJ has a condition number near 1e12."""
    size = 800

    def last_height(bends):
        def residual(u):
            return jnp.diff(jnp.pad(u, (2, 0)), 2) - bends

        return least_squares(residual, np.zeros(size), gtol=1e-9).x[-1]

    slopes = jax.grad(last_height)(np.full(size, 1e-6))
    np.testing.assert_allclose(slopes, np.arange(size, 0, -1), rtol=1e-5)

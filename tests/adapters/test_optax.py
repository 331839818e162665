"""The Optax transformation, its stored state, and the Optimistix adapter."""

import pathlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import trjax
from tests.problems import double_well, import_nnx, rosenbrock
from trjax import Status
from trjax.optax import trust_region
from trjax.optimistix import TrustRegion

pytestmark = pytest.mark.slow

X0 = np.array([-1.2, 1.0, 0.5])
STORED = pathlib.Path(__file__).parents[1] / "stored"


def train(optimiser, fun, params, steps, state=None):
    def update(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(params, state=state)
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=fun)
        return (optax.apply_updates(params, updates), state), value

    state = optimiser.init(params) if state is None else state
    (params, state), values = jax.lax.scan(update, (params, state), length=steps)
    return params, state, values


@pytest.mark.quick
@pytest.mark.parametrize("method", [None, trjax.LBFGS(), trjax.BFGS()], ids=repr)
def test_it_takes_the_steps_of_minimize(method):
    params, state, values = train(trust_region(method), rosenbrock, X0, 120)
    assert state.status == Status.CONVERGED and state.count == 120 and state.radius > 0
    assert_allclose(params, 1, 1e-11)
    early = trjax.minimize(rosenbrock, X0, method=method, max_steps=12)
    assert np.isclose(values, early.value, rtol=1e-8).any()
    assert (np.diff(values) <= 1e-20).all()


def test_it_leaves_a_saddle_inside_a_chain():
    optimiser = optax.chain(
        optax.clip_by_global_norm(1e-3), trust_region(trjax.Newton(trjax.Steihaug()))
    )
    params, _, _ = train(optimiser, double_well, jnp.array([1.0, 0.0]), 20)
    assert_allclose(abs(params), [0, 1], atol=1e-12)


def test_masked_parameters():
    mask, params = {"free": True, "fixed": False}, {"free": jnp.zeros(2), "fixed": jnp.ones(2)}
    optimiser = optax.chain(
        optax.masked(trust_region(), mask),
        optax.masked(optax.set_to_zero(), {"free": False, "fixed": True}),
    )

    def fun(p):
        return jnp.sum(jnp.cosh(p["free"] - params["fixed"]))

    def update(carry, _):
        p, state = carry
        value, grad = jax.value_and_grad(fun)(p)
        updates, state = optimiser.update(grad, state, p, value=value, grad=grad, value_fn=fun)
        return (optax.apply_updates(p, updates), state), None

    (params, _), _ = jax.lax.scan(update, (params, optimiser.init(params)), length=8)
    assert_allclose([params["free"], params["fixed"]], 1, 1e-12)


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_nan_batch_changes_nothing(stochastic):
    optimiser = trust_region(trjax.LBFGS(3), stochastic=stochastic)

    def fun(x, target):
        return jnp.sum((x - target) ** 4)

    def update(params, state, target):
        value, grad = jax.value_and_grad(fun)(params, target)
        return optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=fun, target=target, unused=1
        )

    updates, state = update(X0, optimiser.init(X0), 2.0)
    none, after = update(X0 + np.asarray(updates), state, np.nan)
    assert np.any(updates) and not np.any(none) and after.status == Status.NONFINITE
    assert eqx.tree_equal(after.memory, state.memory)
    assert jax.tree.map(jax.typeof, after) == jax.tree.map(jax.typeof, optimiser.init(X0))


def test_tries_are_bounded():
    def fun(x):
        return jnp.where(x == 1, x, jnp.nan)

    optimiser = trust_region(radius=1.0, max_tries=3)
    updates, state = optimiser.update(1.0, optimiser.init(1.0), 1.0, value=1.0, value_fn=fun)
    assert updates == 0 and state.radius == 0.25**3 and state.ratio < 0


def spirals(rng, size):
    angle, label = rng.uniform(0.5, 4, size), rng.integers(0, 2, size)
    points = angle[:, None] * np.stack(
        [np.cos(angle + np.pi * label), np.sin(angle + np.pi * label)], 1
    )
    return (points + 0.2 * rng.standard_normal((size, 2))).astype("float32"), label


def equinox_network(dtype):
    model = eqx.nn.MLP(2, 2, 16, 2, jnp.tanh, key=jax.random.key(0), dtype=dtype)
    params, static = eqx.partition(model, eqx.is_array)
    return params, lambda params, points: jax.vmap(eqx.combine(params, static))(points)


def nnx_network(dtype):
    nnx = import_nnx()
    rngs = nnx.Rngs(0)
    layers = [nnx.Linear(2, 32, rngs=rngs, param_dtype=dtype), jnp.tanh]
    graph, params = nnx.split(
        nnx.Sequential(*layers, nnx.Linear(32, 2, rngs=rngs, param_dtype=dtype))
    )
    return params, lambda params, points: nnx.merge(graph, params)(points)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:flax")
@pytest.mark.parametrize(
    ("network", "dtype", "method"),
    [
        (equinox_network, "float32", None),
        (equinox_network, "bfloat16", trjax.GaussNewton()),
        (nnx_network, "float32", trjax.Newton()),
        (nnx_network, "bfloat16", None),
    ],
)
def test_networks_on_mini_batches(network, dtype, method):
    params, output_fn = network(jnp.dtype(dtype))
    optimiser, rng = trust_region(method, stochastic=True), np.random.default_rng(0)

    def loss_fn(logits, label):
        return optax.softmax_cross_entropy_with_integer_labels(logits, label).mean()

    def value_fn(params, points, label):
        return loss_fn(output_fn(params, points), label)

    def update(carry, batch):
        params, state = carry
        value, grad = jax.value_and_grad(value_fn)(params, **batch)
        functions = {"value_fn": value_fn, "output_fn": output_fn, "loss_fn": loss_fn}
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, **functions, **batch
        )
        return (optax.apply_updates(params, updates), state), state.radius

    points, label = spirals(rng, 400 * 32)
    batches = {"points": points.reshape(400, 32, 2), "label": label.reshape(400, 32)}
    (params, _), radii = jax.lax.scan(update, (params, optimiser.init(params)), batches)
    points, label = spirals(rng, 500)
    assert np.mean(output_fn(params, points).argmax(1) == label) > 0.97
    assert jax.tree.leaves(params)[0].dtype == dtype and radii.dtype == "float32"
    assert radii.min() > 1e-3 and radii.max() < 10


def test_orbax_checkpoints_resume_exactly(tmp_path):
    import orbax.checkpoint as ocp

    optimiser = trust_region(trjax.LBFGS(3))
    run = jax.jit(lambda params, state: train(optimiser, rosenbrock, params, 5, state)[:2])
    middle = run(X0, optimiser.init(X0))
    solution = trjax.minimize(rosenbrock, X0, method=trjax.LBFGS(3), max_steps=5)
    saved = {"optax": middle, "minimize": solution.state}
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", saved)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", jax.tree.map(jnp.zeros_like, saved))
    assert eqx.tree_equal(restored, saved)
    assert_array_equal(run(*restored["optax"])[0], run(*middle)[0])


def stored_runs(steps, states=(None,) * 4):
    """Runs that between them use every kind of stored state."""
    with_ipssm = trjax.Newton(trjax.IPSSM())
    return [
        trjax.minimize(rosenbrock, X0, method=trjax.LBFGS(2), max_steps=steps, state=states[0]),
        trjax.minimize(rosenbrock, X0, method=with_ipssm, max_steps=steps, state=states[1]),
        trjax.least_squares(lambda x: jnp.exp(x) - 2, X0, max_steps=steps, state=states[2]),
        trjax.minimize(
            rosenbrock,
            X0,
            method=trjax.ModifiedBarrier(trjax.BFGS()),
            bounds=(-2, 2),
            max_steps=steps,
            state=states[3],
        ),
    ]


def test_states_of_format_1_still_open():
    shapes = jax.eval_shape(lambda: [sol.state for sol in stored_runs(3)])
    states = eqx.tree_deserialise_leaves(STORED / "solution_states_1.eqx", shapes)
    assert [state.version for state in states] == [1] * 4
    for sol, answer in zip(stored_runs(1000, states), [1, 1, np.log(2), 1], strict=True):
        assert sol.success
        assert_allclose(sol.x, answer, 1e-8)

    optimiser = trust_region(trjax.LBFGS(2))
    params, state = eqx.tree_deserialise_leaves(
        STORED / "optax_state_1.eqx", (X0, optimiser.init(X0))
    )
    assert (
        state.version == 1 and state.count == 5 and state.value == pytest.approx(rosenbrock(params))
    )
    assert_allclose(train(optimiser, rosenbrock, params, 200, state)[0], 1, 1e-10)


@pytest.mark.quick
@pytest.mark.parametrize("method", [trjax.Newton(), trjax.LBFGS()], ids=repr)
def test_optimistix(method):
    def solve(theta, x0):
        def fun(x, theta):
            return rosenbrock(x / theta), 2 * x

        sol = optimistix.minimise(fun, TrustRegion(method), x0, theta, has_aux=True, throw=False)
        return sol.value[0], (sol.aux, sol.result == optimistix.RESULTS.successful)

    (x, (aux, success)), slope = jax.value_and_grad(solve, has_aux=True)(2.0, X0)
    assert success and not solve(2.0, np.nan * X0)[1][1]
    assert_allclose([x, aux[0], slope], [2, 4, 1], 1e-9)


def test_misuse():
    with pytest.raises(TypeError, match="unconstrained method"):
        trust_region(trjax.AugmentedLagrangian())
    with pytest.raises(TypeError, match="value_fn="):
        trust_region().update(X0, None, X0)
    with pytest.raises(TypeError, match="pass `output_fn`"):
        trust_region(trjax.GaussNewton()).update(X0, None, X0, value=1.0, value_fn=rosenbrock)
    with pytest.raises(TypeError, match="needs float32 or float64"):
        trjax.minimize(rosenbrock, jnp.zeros(2, "bfloat16"))


@pytest.mark.parametrize("rows", [2, 5])
def test_a_dense_gauss_newton_step_solves_a_weighted_linear_fit(rows):
    matrix, weights = np.random.default_rng(0).normal(size=(rows, 3)), np.arange(1.0, rows + 1)

    def loss_fn(outputs):
        return jnp.sum(weights * (outputs - 1) ** 2)

    def value_fn(x):
        return loss_fn(matrix @ x)

    x = jnp.zeros(3)
    optimiser = trust_region(trjax.GaussNewton(trjax.MoreSorensen()), radius=100.0)
    value, grad = jax.value_and_grad(value_fn)(x)
    functions = {"value_fn": value_fn, "output_fn": lambda x: matrix @ x, "loss_fn": loss_fn}
    step, _ = optimiser.update(grad, optimiser.init(x), x, value=value, grad=grad, **functions)
    best = np.linalg.lstsq(weights[:, None] ** 0.5 * matrix, weights**0.5)[0]
    assert_allclose(matrix @ step, matrix @ best, atol=1e-8)

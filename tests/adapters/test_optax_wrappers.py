"""The Optax transformation inside Optax's wrappers and chains, and with its state edited."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import trjax
from tests.inputs.test_minimize_input import exp_with_loop, exp_with_vjp
from tests.problems import rosenbrock
from trjax import Status
from trjax.optax import trust_region

pytestmark = pytest.mark.slow

X0 = np.array([-1.2, 1.0])
METHODS = [trjax.Newton(), trjax.LBFGS()]


def train(optimiser, fun, params, steps, *, after=lambda x: x, **batches):
    """The parameters, the status and the value seen at each update. The batches take turns."""

    def update(carry, step):
        params, state = carry
        batch = jax.tree.map(lambda a: jnp.asarray(a)[step % len(a)], batches)
        value, grad = optax.value_and_grad_from_state(fun)(params, state=state, **batch)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=fun, **batch
        )
        params = after(optax.apply_updates(params, updates))
        return (params, state), (params, optax.tree.get(state, "status"), value)

    return jax.lax.scan(update, (params, optimiser.init(params)), jnp.arange(steps))[1]


def distance(x, centre, weight=1.0):
    return weight * (x - centre) ** 2


@pytest.mark.parametrize(
    ("inner", "mean", "error"),
    [
        pytest.param(trust_region(), True, 1e-12, marks=pytest.mark.quick),
        (trust_region(), False, 1e-12),
        (trust_region(trjax.LBFGS()), True, 1e-12),
        (optax.chain(optax.clip(1.0), trust_region()), True, 1e-12),
        (trust_region(stochastic=True), True, 1e-2),
    ],
)
def test_multi_steps_minimises_the_mean_loss(inner, mean, error):
    optimiser = optax.MultiSteps(inner, 2, use_grad_mean=mean)
    path, status, _ = train(optimiser, distance, jnp.zeros(()), 200, centre=np.array([0.0, 2.0]))
    assert_allclose(path[-2:], 1, error)
    assert_allclose(path[status == Status.CONVERGED], 1, error)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_multi_steps_with_a_last_batch_that_is_flat_and_singular(method):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(4, 3, 6)) * np.array([3, 1, 1, 0.3])[:, None, None]
    targets = rng.normal(size=(4, 3))

    def loss(x, rows, targets):
        return jnp.sum((rows @ x - targets) ** 2)

    optimiser = optax.MultiSteps(trust_region(method), 4)
    path, *_ = train(optimiser, loss, jnp.zeros(6), 4000, rows=rows, targets=targets)
    assert_allclose(path[-1], np.linalg.lstsq(rows.reshape(12, 6), targets.ravel())[0], atol=1e-6)


def test_multi_steps_of_one_changes_nothing():
    optimiser = trust_region(trjax.LBFGS())
    plain = train(optimiser, rosenbrock, X0, 25)[0]
    assert_allclose(train(optax.MultiSteps(optimiser, 1), rosenbrock, X0, 25)[0], plain, 1e-7)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize(
    "link", [optax.scale(0.5), optax.clip_by_global_norm(0.05)], ids=["scale", "clip"]
)
def test_a_later_link_may_change_the_update(method, link):
    path, status, values = train(optax.chain(trust_region(method), link), rosenbrock, X0, 300)
    assert status[-1] == Status.CONVERGED
    assert_allclose(path[status == Status.CONVERGED], 1, 1e-10)
    if method == METHODS[0]:
        assert_allclose(values[10:20], jax.vmap(rosenbrock)(path[9:19]), 1e-10)


def test_the_caller_may_move_the_parameters():
    path, *_ = train(trust_region(), rosenbrock, X0, 100, after=lambda x: jnp.maximum(x, 0.5))
    assert_allclose(path[-1], 1, 1e-10)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_update_that_is_left_alone_costs_no_further_evaluation(dtype):
    calls = []

    def fun(x):
        jax.debug.callback(lambda: calls.append(None))
        return jnp.sum(jnp.linspace(1, 2, 200, dtype=dtype) * x**2)

    # The steps cancel most of x, so adding them rounds. All are accepted at the first try.
    start = np.random.default_rng(0).normal(size=200).astype(dtype)
    values = train(trust_region(trjax.LBFGS(), radius=1.0), fun, start, 6)[2]
    jax.effects_barrier()
    assert (np.diff(values) < 0).all() and len(calls) == 1 + 6


def update_once(optimiser, state, x, fun=rosenbrock, **more):
    value, grad = jax.value_and_grad(fun)(x)
    return optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun, **more)


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_radius_set_in_the_state_is_used(stochastic):
    optimiser = optax.chain(trust_region(trjax.Newton(), stochastic=stochastic))
    x, state = jnp.array([-3.0, 2.0]), optimiser.init(X0)
    for radius in (1e-2, 1e-6, jnp.asarray(0.1)):
        updates, state = update_once(optimiser, optax.tree.set(state, radius=radius), x)
        assert_allclose(np.linalg.norm(updates), radius, 1e-3)
        x += updates
    updates, state = update_once(optimiser, state, x)
    assert np.linalg.norm(updates) > 0.01
    for radius in (-1.0, np.nan):
        updates, after = update_once(optimiser, optax.tree.set(state, radius=radius), x)
        assert not np.any(updates) and after[0].status == Status.INVALID_INPUT


def test_a_radius_set_after_convergence_serves_the_next_objective():
    optimiser = trust_region()
    x, state = jnp.asarray(X0), optimiser.init(X0)

    def first(x):
        return jnp.sum(jnp.cosh(x) - 0.3 * x)

    for _ in range(30):
        updates, state = update_once(optimiser, state, x, first)
        x += updates
    assert state.status == Status.CONVERGED
    updates, _ = update_once(optimiser, optax.tree.set(state, radius=1e-3), x)
    assert_allclose(np.linalg.norm(updates), 1e-3, 1e-3)


def test_a_misspelt_keyword_does_not_leave_a_default_in_silence():
    optimiser = optax.chain(trust_region())

    def update(**data):
        state = optimiser.init(0.0)
        return optimiser.update(-2.0, state, 0.0, value=1.0, value_fn=distance, centre=1, **data)

    with pytest.warns(UserWarning, match="takes `wieght`, and `weight` keeps its default") as seen:
        update(wieght=2.0)
    assert [warning.filename for warning in seen] == [__file__]
    assert_allclose(update(for_another_link=2.0)[0], 1)


@pytest.mark.parametrize("solver", [None, trjax.Steihaug()], ids=repr)
@pytest.mark.parametrize(("exp", "mode"), [(exp_with_vjp, "reverse"), (exp_with_loop, "forward")])
def test_gauss_newton_keeps_to_the_mode_of_autodiff(exp, mode, solver):
    def output_fn(x):
        return jnp.stack([exp(x[0]) - 2, x[0] + x[1]])

    def value_fn(x):
        return 0.5 * jnp.sum(output_fn(x) ** 2)

    optimiser = trust_region(trjax.GaussNewton(solver), autodiff=mode)
    x, state = jnp.zeros(2), optimiser.init(jnp.zeros(2))
    gradient = jax.jit({"reverse": jax.grad, "forward": jax.jacfwd}[mode](value_fn))
    value = jax.jit(value_fn)
    for _ in range(10):
        updates, state = optimiser.update(
            gradient(x), state, x, value=value(x), value_fn=value_fn, output_fn=output_fn
        )
        x += updates
    assert_allclose(x, np.log([2, 0.5]), 1e-10)

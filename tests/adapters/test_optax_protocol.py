"""What Optax expects of any optimiser, for each of ours."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import trjax
from trjax.optax import minibatch, trust_region

pytestmark = pytest.mark.slow

OPTIMISERS = {
    "minibatch": minibatch(),
    "momentum": minibatch(optax.trace(0.5)),
    "Newton": trust_region(),
    "GaussNewton": trust_region(trjax.GaussNewton()),
    "stochastic": trust_region(stochastic=True),
}
START = {"w": np.linspace(-1, 0.5, 6).reshape(2, 3), "b": np.zeros(())}
each = pytest.mark.parametrize("name", OPTIMISERS)
both = pytest.mark.parametrize("name", ["minibatch", "Newton"])


def errors(params):
    return params["w"] - params["b"], params["b"] - 1


def loss(params):
    return sum(jnp.sum(part**2) for part in errors(params)) / 2


def train(optimiser, params=START, steps=400, with_grad=True):
    def advance(carry, _):
        params, state = carry

        def whole(visible):
            def shown(leaf, seen):
                return leaf if isinstance(seen, optax.MaskedNode) else seen

            return jax.tree.map(shown, params, visible)

        value, grad = jax.value_and_grad(loss)(params)
        functions = {
            "value_fn": lambda visible: loss(whole(visible)),
            "output_fn": lambda visible: errors(whole(visible)),
        }
        given = {"grad": grad} if with_grad else {}
        updates, state = optimiser.update(grad, state, params, value=value, **given, **functions)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(advance, (params, optimiser.init(params)), length=steps)[0]


@pytest.mark.quick
@pytest.mark.parametrize("start", [0.0, 0.5, 3.0])
@pytest.mark.parametrize("with_grad", [True, False])
def test_sgd_before_minibatch_makes_the_loss_fall(start, with_grad):
    optimiser = optax.chain(optax.sgd(1.0), minibatch())

    def fun(x):
        return jnp.sum((x - 1) ** 2)

    def advance(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x)
        given = {"grad": grad} if with_grad else {}
        updates, state = optimiser.update(grad, state, x, value=value, value_fn=fun, **given)
        return (x + updates, state), value

    x = np.full(3, start)
    _, values = jax.lax.scan(advance, (x, optimiser.init(x)), length=400)
    assert values.max() == values[0] and values[-1] < 1e-3


@pytest.mark.parametrize("name", ["minibatch", "Newton", "stochastic"])
def test_a_chain_without_grad_is_not_misled_by_an_earlier_link(name):
    params, _ = train(optax.chain(optax.sgd(1e-3), OPTIMISERS[name]), with_grad=False)
    assert loss(params) < 1e-3


def test_a_loss_without_a_derivative_serves_in_a_chain():
    def value_fn(x):
        return jax.pure_callback(lambda x: np.sum(x**2), jax.ShapeDtypeStruct((), x.dtype), x)

    optimiser, x = optax.chain(optax.clip(1.0), minibatch()), jnp.ones(2)
    updates, _ = optimiser.update(2 * x, optimiser.init(x), x, value=2.0, value_fn=value_fn)
    assert (updates < 0).all()


@each
def test_flatten_changes_no_step(name):
    flat, plain = (
        train(wrap(OPTIMISERS[name]), steps=5)[0] for wrap in (optax.flatten, optax.chain)
    )
    assert loss(flat) < loss(START)
    assert_allclose(flat["w"], plain["w"], 1e-9)


def test_flatten_gives_each_leaf_its_own_dtype():
    optimiser = optax.flatten(minibatch())
    params = {"w": jnp.zeros(3, "bfloat16"), "b": jnp.zeros((), "float32")}

    def value_fn(seen):
        assert jax.tree.map(jax.typeof, seen) == jax.tree.map(jax.typeof, params)
        return loss(seen)

    value, grad = jax.value_and_grad(loss)(params)
    state = optimiser.init(params)
    updates, _ = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=value_fn)
    assert updates["b"] > 0


def test_flatten_within_partition():
    branches, labels = {0: optax.flatten(minibatch()), 1: optax.sgd(0.1)}, {"w": 0, "b": 1}
    params, _ = train(optax.partition(branches, labels, mask_compatible_extra_args=True), steps=800)
    assert loss(params) < 1e-3
    with pytest.raises(ValueError, match="mask_compatible_extra_args=True"):
        train(optax.partition(branches, labels))


@each
def test_partition_shares_the_leaves(name):
    optimiser = optax.partition({0: OPTIMISERS[name], 1: optax.sgd(0.1)}, {"w": 0, "b": 1})
    assert loss(train(optimiser, steps=800)[0]) < 1e-3


@both
def test_a_loss_that_misses_the_hidden_leaves_is_explained(name):
    optimiser = optax.partition({0: OPTIMISERS[name], 1: optax.sgd(0.1)}, {"w": 0, "b": 1})
    with pytest.raises((TypeError, ValueError), match="Put those leaves back"):
        optimiser.update(START, optimiser.init(START), START, value=1.0, value_fn=loss)


@pytest.mark.quick
@each
def test_a_branch_without_leaves_has_an_empty_state(name):
    optimiser = optax.partition({0: OPTIMISERS[name], 1: optax.adam(0.1)}, {"w": 1, "b": 1})
    params, state = train(optimiser, steps=5)
    assert not jax.tree.leaves(state.inner_states[0])
    assert eqx.tree_equal(params, train(optax.with_extra_args_support(optax.adam(0.1)), steps=5)[0])
    assert eqx.tree_equal(optax.tree_utils.tree_map_params(optimiser, lambda x: x, state), state)
    for nothing in ({}, None, jnp.zeros(0)):
        assert not jax.tree.leaves(OPTIMISERS[name].init(nothing))


@pytest.mark.quick
@each
@pytest.mark.parametrize("dtype", ["float64", "bfloat16"])
def test_tree_map_params_finds_the_copies_of_the_parameters(name, dtype):
    optimiser = optax.chain(optax.clip(1.0), OPTIMISERS[name])
    state = jax.eval_shape(optimiser.init, optax.tree.cast(START, dtype))
    names = optax.tree_utils.tree_map_params(
        optimiser,
        lambda _, name: name,
        state,
        {"w": "w", "b": "b"},
        transform_non_params=lambda _: None,
    )
    assert jax.tree.leaves(names) == ["b", "w"] * (2 if name == "minibatch" else 1)
    assert optax.tree_utils.tree_map_params(optimiser, lambda leaf: leaf, state) == state


@pytest.mark.parametrize("method", [trjax.LBFGS(), trjax.BFGS()], ids=repr)
def test_an_outlier_does_not_leave_a_secant_model_too_stiff_to_move(method):
    optimiser, rng = trust_region(method, stochastic=True), np.random.default_rng(0)
    rows = rng.standard_normal((400, 16, 4), "float32")

    def fun(w, rows, weight):
        return weight * jnp.mean((rows @ (w - 1)) ** 2)

    def advance(carry, batch):
        w, state = carry
        value, grad = jax.value_and_grad(fun)(w, **batch)
        updates, state = optimiser.update(
            grad, state, w, value=value, grad=grad, value_fn=fun, **batch
        )
        return (w + updates, state), None

    @jax.jit
    def run(weight):
        w = jnp.zeros(4, "float32")
        return jax.lax.scan(advance, (w, optimiser.init(w)), {"rows": rows, "weight": weight})[0][0]

    for at in (0, 5):
        for size in (1e6, 1e15, 1e30):
            assert_allclose(run(np.where(np.arange(400) == at, size, 1).astype("float32")), 1, 1e-2)

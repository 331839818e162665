"""`minibatch`: its steps, its radius, and the ways in which people wrap it."""

import itertools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest

from tests.problems import import_nnx
from trjax import LBFGS
from trjax.optax import minibatch, trust_region

RNG = np.random.default_rng(0)
TRUE = RNG.standard_normal(8)
INPUTS = RNG.standard_normal((1500, 16, 8)) * np.geomspace(0.3, 3, 8)
BATCHES = {"x": INPUTS, "y": INPUTS @ TRUE + 0.5 + 0.3 * RNG.standard_normal((1500, 16))}
START = {"w": np.zeros(8), "b": np.zeros(())}


def squares(params, x, y):
    return jnp.mean((x @ params["w"] + params["b"] - y) ** 2)


def excess(params):
    """The expected loss, less its minimum."""
    return np.sum((np.geomspace(0.3, 3, 8) * (params["w"] - TRUE)) ** 2) + (params["b"] - 0.5) ** 2


def some(part):
    return jax.tree.map(lambda array: array[part], BATCHES)


def step(optimiser, params, state, batch, loss=squares):
    def value_fn(visible, **batch):
        def shown(whole, part):
            return whole if isinstance(part, optax.MaskedNode) else part

        return loss(jax.tree.map(shown, params, visible), **batch)

    value, grad = jax.value_and_grad(loss)(params, **batch)
    updates, state = optimiser.update(
        grad, state, params, value=value, grad=grad, value_fn=value_fn, **batch
    )
    return optax.apply_updates(params, updates), state


def train(optimiser, params=START, batches=BATCHES, loss=squares, state=None):
    def advance(carry, batch):
        return step(optimiser, *carry, batch, loss), None

    state = optimiser.init(params) if state is None else state
    return jax.lax.scan(advance, (params, state), batches)[0]


@pytest.mark.quick
def test_the_radius_decays_until_the_loss_is_near_its_floor():
    early, late = train(minibatch(), batches=some(slice(200))), train(minibatch())
    assert late[1].radius < 0.5 * early[1].radius
    adam = jax.jit(lambda rate: train(optax.adam(rate))[0])
    best = min(excess(adam(rate)) for rate in (1e-3, 3e-3, 1e-2, 3e-2, 1e-1))
    assert excess(late[0]) + 0.3**2 < 1.1 * (best + 0.3**2)


def test_the_scale_and_offset_of_the_loss_have_no_effect():
    @jax.jit
    def run(scale, offset):
        def loss(params, x, y):
            return scale * squares(params, x, y) + offset

        return train(minibatch(), batches=some(slice(100)), loss=loss)[0]["w"]

    for change in [(1e8, 0.0), (1e-8, 0.0), (1.0, -100.0)]:
        np.testing.assert_allclose(run(*change), run(1.0, 0.0), atol=1e-5)


@pytest.mark.parametrize("direction", [optax.identity(), optax.sgd(7.0)], ids=["up", "down"])
def test_a_step_is_the_radius_times_the_direction(direction):
    optimiser, batch = minibatch(direction), some(0)
    state = optax.tree.set(optimiser.init(START), radius=1e-4)
    params, state = step(optimiser, START, state, batch)
    grad = jax.grad(squares)(START, **batch)
    d, _ = direction.update(grad, direction.init(START))
    np.testing.assert_allclose(params["w"], -1e-4 * np.sign(grad["w"]) * abs(d["w"]))
    predicted = -optax.tree.vdot(grad, params)
    actual = squares(START, **batch) - squares(params, **batch)
    np.testing.assert_allclose(state.ratio, actual / predicted)
    assert state.radius > 1e-4


@pytest.mark.parametrize("beyond", [1e3, np.nan, -np.inf])
def test_a_step_that_goes_badly_is_rejected(beyond):
    def loss(params, x, y):
        return jnp.where(abs(params["b"]) > 1e-4, beyond, squares(params, x, y))

    optimiser = minibatch(radius=1e-3)
    params, state = step(optimiser, START, optimiser.init(START), some(0), loss)
    assert not params["w"].any() and state.radius == 5e-4
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_batch_changes_nothing(bad):
    clean = some(slice(20))
    spoilt = {name: np.insert(array, [0, 9, 20], bad, axis=0) for name, array in clean.items()}
    assert eqx.tree_equal(train(minibatch(), batches=spoilt), train(minibatch(), batches=clean))


def test_it_recovers_from_an_outlier_under_clipping():
    batches = {"x": INPUTS, "y": BATCHES["y"] * np.where(np.arange(1500) == 700, 1e6, 1)[:, None]}
    clipped = optax.chain(optax.clip_by_global_norm(5.0), minibatch())
    assert excess(train(clipped, batches=batches)[0]) < 0.01


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("direction", [None, optax.sgd(1.0, momentum=0.9)], ids=["adam", "sgd"])
def test_a_finite_outlier_is_passed_over(direction, dtype):
    def loss(params, x, y, weight):
        return weight * squares(params, x, y)

    @jax.jit
    def run(batches):
        start, batches = optax.tree.cast((START, batches), dtype)
        return train(minibatch(direction), start, batches, loss)

    clean = some(slice(600)) | {"weight": np.ones(600)}
    expected, _ = run(clean)
    for name, at, size in itertools.product(clean, [0, 1, 10, 590], [1e6, 1e15, 1e19, 1e30]):
        spoilt = {key: np.insert(array, at, array[at], axis=0) for key, array in clean.items()}
        spoilt[name].reshape(601, -1)[at, 0] = size
        params, state = run(spoilt)
        assert state.steps == 600, (name, at, size)
        assert excess(params) < 1.5 * excess(expected), (name, at, size)


@pytest.mark.quick
@pytest.mark.parametrize(
    "optimiser", [minibatch(), optax.chain(optax.clip(1.0), minibatch())], ids=["plain", "clipped"]
)
def test_a_burst_of_outliers_leaves_the_moments_alone(optimiser):
    params, state = train(optimiser, batches=some(slice(50)))
    burst = {"x": INPUTS[:3], "y": 1e15 * BATCHES["y"][:3]}
    after, later = train(optimiser, params, burst, state=state)
    assert eqx.tree_equal(after, params)
    for name in ("steps", "radius", "direction"):
        assert eqx.tree_equal(optax.tree.get(later, name), optax.tree.get(state, name))


def test_an_outlier_that_comes_in_every_epoch_is_always_passed_over():
    is_bad = np.arange(1500) % 20 == 7
    params, state = train(
        minibatch(), batches=BATCHES | {"y": BATCHES["y"] + 1e6 * is_bad[:, None]}
    )
    assert state.steps == 1500 - is_bad.sum() and excess(params) < 0.01


def test_a_lasting_change_of_scale_is_followed():
    def loss(params, x, y, weight):
        return weight * squares(params, x, y)

    run = jax.jit(lambda weight: train(minibatch(), START, BATCHES | {"weight": weight}, loss))
    for at, factor in itertools.product([1, 10, 100], [1e4, 1e8, 1e30]):
        params, state = run(np.where(np.arange(1500) < at, 1, factor))
        assert state.steps >= 1500 - np.log10(factor) and excess(params) < 0.01


def test_a_rare_hard_batch_is_used_when_the_rest_are_fitted():
    def loss(params, x, y, weight):
        return weight * squares(params, x, y)

    count = np.arange(1500)
    weight = np.where((count < 10) | (count % 200 == 0), 1, 1e-12)
    assert train(minibatch(), START, BATCHES | {"weight": weight}, loss)[1].steps == 1500


NEGATING = {
    "sgd": optax.chain(optax.sgd(1.0), minibatch()),
    "adam": optax.chain(optax.adam(1e-3), minibatch()),
    "warm-up": optax.chain(optax.sgd(optax.linear_schedule(0, 1, 20)), minibatch()),
    "twice": optax.chain(optax.sgd(0.1), minibatch(optax.adam(1.0))),
    "one leaf": optax.chain(optax.masked(optax.sgd(1.0), {"w": False, "b": True}), minibatch()),
    "MultiSteps": optax.MultiSteps(optax.chain(optax.sgd(1.0), minibatch()), 2),
}


@pytest.mark.parametrize("name", NEGATING)
def test_the_loss_falls_after_a_link_that_negates(name):
    assert excess(train(NEGATING[name])[0]) < 0.03


def test_negation_is_undone_before_the_direction_adds_weight_decay():
    optimiser, batches = minibatch(optax.adamw(1.0, weight_decay=0.1)), some(slice(50))
    negated = train(optax.chain(optax.sgd(1.0), optimiser), batches=batches)[0]
    np.testing.assert_allclose(negated["w"], train(optimiser, batches=batches)[0]["w"])


def test_weight_decay_may_raise_the_loss():
    def loss(w, x, y):
        return jnp.sum(np.arange(1, 9) * (w - TRUE) ** 2) / 2

    optimiser = optax.chain(optax.add_decayed_weights(2.0), minibatch())
    params, _ = train(optimiser, 0.99 * TRUE, loss=loss)
    np.testing.assert_allclose(params, TRUE * np.arange(1, 9) / np.arange(3, 11), rtol=0.15)


def test_a_state_whose_memory_holds_only_the_sign_resumes():
    params, state = train(minibatch(), batches=some(slice(20)))
    released = state._replace(memory=[state.memory[0], jnp.ones(())])
    ends = [train(minibatch(), params, some(slice(20, 60)), state=s)[0] for s in (state, released)]
    assert eqx.tree_equal(*ends)


def test_clipping_turns_the_step():
    optimiser = optax.chain(optax.clip(1e-3), minibatch(optax.identity()))
    params, _ = step(optimiser, START, optimiser.init(START), some(0))
    np.testing.assert_allclose(abs(params["w"]), abs(params["b"]))


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.chain(optax.add_decayed_weights(0.1), minibatch()),
        minibatch(optax.adamw(1.0, weight_decay=0.1)),
    ],
    ids=["before", "within"],
)
def test_weight_decay_shrinks_an_idle_parameter(optimiser):
    params, _ = train(optimiser, START | {"idle": np.ones(())})
    assert abs(params["idle"]) < 0.5 and excess(params) < 0.3


WRAPPED = {
    "multi_transform": optax.multi_transform(
        {"own": minibatch(), "adam": optax.adam(1e-2)}, {"w": "own", "b": "adam"}
    ),
    "two regions": optax.multi_transform({0: minibatch(), 1: minibatch()}, {"w": 0, "b": 1}),
    "MultiSteps": optax.MultiSteps(minibatch(), 2),
    "apply_if_finite": optax.apply_if_finite(minibatch(), 3),
    "momentum": minibatch(optax.trace(0.9)),
    "warm-up": minibatch(optax.adam(optax.linear_schedule(0, 1, 20))),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_it_trains_when_wrapped(name):
    assert excess(train(WRAPPED[name])[0]) < 0.01


def test_masked_leaves_stay_and_a_whole_loss_is_explained():
    optimiser = optax.chain(
        optax.masked(minibatch(), {"w": True, "b": False}),
        optax.masked(optax.set_to_zero(), {"w": False, "b": True}),
    )
    params, state = train(optimiser, START | {"b": np.full((), 0.5)})
    assert params["b"] == 0.5 and excess(params) < 0.01
    with pytest.raises(TypeError, match="Put those leaves back"):
        optimiser.update(params, state, params, value=1.0, value_fn=squares, **some(0))


@pytest.mark.quick
def test_steps_below_the_rounding_of_bfloat16_add_up():
    def loss(params, x, y):
        return jnp.sum((params["w"].astype("float32") - 70) ** 2) + params["b"] ** 2

    start = {"w": jnp.full(8, 64, "bfloat16"), "b": jnp.ones((), "float32")}
    params, _ = train(minibatch(), start, some(slice(600)), loss)
    assert params["w"].dtype == "bfloat16" and params["b"].dtype == "float32"
    np.testing.assert_allclose(params["w"].astype("float32"), 70, atol=0.5)


def test_complex_parameters():
    def loss(params, x, y):
        return jnp.mean(abs(x @ params - (1 + 2j) * (y - 0.5)) ** 2)

    params, _ = train(minibatch(), np.zeros(8, complex), loss=loss)
    assert excess({"w": params.real, "b": 0.5}) < 0.01
    assert excess({"w": params.imag / 2, "b": 0.5}) < 0.01


def test_an_equinox_model_with_dropout_and_aux():
    first, second = jax.random.split(jax.random.key(0))
    layers = [eqx.nn.Linear(8, 32, key=first), eqx.nn.Lambda(jax.nn.relu), eqx.nn.Dropout(0.1)]
    model = eqx.nn.Sequential([*layers, eqx.nn.Linear(32, "scalar", key=second)])
    optimiser = minibatch()

    def loss(model, x, y, key):
        errors = jax.vmap(model)(x, key=jax.random.split(key, len(x))) - y
        return jnp.mean(errors**2), errors

    @eqx.filter_jit
    def advance(model, state, **batch):
        (value, _), grad = eqx.filter_value_and_grad(loss, has_aux=True)(model, **batch)
        updates, state = optimiser.update(grad, state, model, value=value, value_fn=loss, **batch)
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(model)
    for i, key in enumerate(jax.random.split(first, 400)):
        model, state = advance(model, state, **some(i), key=key)
    assert loss(eqx.nn.inference_mode(model), **some(-1), key=key)[0] < 0.3


def test_an_nnx_model_whose_dropout_mask_moves_on():
    nnx = import_nnx()
    rngs = nnx.Rngs(0)
    hidden = [nnx.Linear(8, 32, rngs=rngs), nnx.BatchNorm(32, rngs=rngs), nnx.relu]
    model = nnx.Sequential(*hidden, nnx.Dropout(0.1, rngs=rngs), nnx.Linear(32, 1, rngs=rngs))
    optimiser = nnx.Optimizer(model, minibatch(), wrt=nnx.Param)

    def loss(model, x, y):
        return jnp.mean((model(x)[:, 0] - y) ** 2)

    @nnx.jit
    def advance(model, optimiser, batch):
        value, grad = nnx.value_and_grad(loss)(model, **batch)
        graph, _, rest = nnx.split(model, nnx.Param, ...)

        def value_fn(params):
            return loss(nnx.merge(graph, params, rest, copy=True), **batch)

        optimiser.update(model, grad, value=value, grad=grad, value_fn=value_fn)

    narrow = jax.tree.map(np.float32, BATCHES)
    for i in range(500):
        advance(model, optimiser, jax.tree.map(lambda array, i=i: array[i], narrow))
    model.eval()
    assert loss(model, **some(-1)) < 0.05 * np.var(BATCHES["y"])


@pytest.mark.parametrize("optimiser", [minibatch, trust_region], ids=lambda f: f.__name__)
def test_under_nnx_the_loss_takes_the_model_and_sees_the_mask_of_its_gradient(optimiser):
    nnx = import_nnx()
    rngs, batch = nnx.Rngs(0), jax.tree.map(np.float32, some(0))
    hidden = [nnx.Linear(8, 4, rngs=rngs), nnx.BatchNorm(4, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)]
    model = nnx.Sequential(*hidden, hidden[-1], nnx.Linear(4, 1, rngs=rngs))
    twin, seen = nnx.clone(model), []

    def loss(model):
        value = jnp.mean((model(batch["x"])[:, 0] - batch["y"]) ** 2)
        jax.debug.callback(seen.append, value)
        return value

    @nnx.jit
    def advance(model, optimiser):
        value, grad = nnx.value_and_grad(loss)(model)
        optimiser.update(model, grad, value=value, value_fn=loss)
        return value

    options = {"method": LBFGS(), "gtol": 0} if optimiser is trust_region else {}
    first = advance(model, nnx.Optimizer(model, optimiser(**options), wrt=nnx.Param))
    moved = nnx.clone(twin)
    nnx.update(moved, nnx.state(model, nnx.Param))
    trials = np.array(seen)
    assert loss(twin) == pytest.approx(float(first), 1e-5)
    after = float(loss(moved))  # With the first mask.
    assert after < first and np.isclose(trials, after, 1e-5).any()
    for kind in (nnx.BatchStat, nnx.RngCount):  # They have seen one pass, as the twin's have.
        own, expected = (jax.tree.leaves(nnx.state(m, kind)) for m in (model, twin))
        np.testing.assert_allclose(np.hstack(own), np.hstack(expected), 1e-5)


def test_a_planned_run_ends_lower_with_fewer_trials_and_then_rests():
    trials = []

    def counted(params, x, y):
        jax.debug.callback(lambda: trials.append(1))
        return squares(params, x, y)

    planned = minibatch(total_steps=1500)
    params, state = train(planned, loss=counted)
    assert excess(params) < min(excess(train(minibatch())[0]), 1e-3)
    assert len(trials) < 1500 + 2 * 300
    assert eqx.tree_equal(train(planned, params, some(slice(20)), state=state)[0], params)
    with pytest.raises(ValueError, match="`total_steps` must be at least 1"):
        minibatch(total_steps=0)


def test_it_runs_on_muons_direction():
    def loss(params, x, y):
        return jnp.mean((jnp.sum(x @ params["w"], axis=-1) + params["b"] - y) ** 2)

    start = {"w": np.zeros((8, 3)), "b": np.zeros(())}
    params, _ = train(minibatch(optax.contrib.muon(1.0), total_steps=1500), start, loss=loss)
    assert excess(params | {"w": params["w"].sum(axis=1)}) < 5e-3


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_sharded_parameters_stay_sharded(kind):
    mesh = jax.make_mesh((4,), ("model",), axis_types=(getattr(jax.sharding.AxisType, kind),))

    def loss(w, x, y):
        return jnp.sum((w - x[0]) ** 2)

    expected, _ = train(minibatch(), np.ones(8), some(slice(30)), loss)
    with jax.set_mesh(mesh):
        start = jax.device_put(np.ones(8), jax.NamedSharding(mesh, jax.P("model")))
        params, state = train(minibatch(), start, some(slice(30)), loss)
    assert params.sharding.spec == state.direction.nu.sharding.spec == jax.P("model")
    np.testing.assert_allclose(params, expected)


def test_a_checkpoint_resumes_exactly(tmp_path):
    optimiser = minibatch()
    half = train(optimiser, batches=some(slice(20)))
    assert optax.tree.size(half[1]) < 2 * 9 + 12
    template = jax.device_put((START, optimiser.init(START)))
    eqx.tree_serialise_leaves(tmp_path / "a.eqx", half)
    with orbax.checkpoint.StandardCheckpointer() as saver:
        saver.save(tmp_path / "b", half)
        saver.wait_until_finished()
        restored = saver.restore(tmp_path / "b", template)
    whole = train(optimiser, batches=some(slice(40)))
    copies = (eqx.tree_deserialise_leaves(tmp_path / "a.eqx", template), restored)
    for params, state in (*copies, pickle.loads(pickle.dumps(half))):
        assert eqx.tree_equal(train(optimiser, params, some(slice(20, 40)), state=state), whole)


def test_misuse_is_named():
    optimiser = minibatch()
    state = optimiser.init(START)
    with pytest.raises(TypeError, match="no learning rate"):
        minibatch(1e-3)
    with pytest.raises(ValueError, match="`radius` must be positive"):
        minibatch(radius=-1.0)
    with pytest.raises(TypeError, match="value_fn="):
        optimiser.update(START, state, START)
    with pytest.raises(ValueError, match="must be a scalar"):
        optimiser.update(START, state, START, value=1.0, value_fn=lambda params: params["w"])
    with pytest.raises(TypeError, match="`state` must come from"):
        optimiser.update(START, optax.adam(1).init(START), START, value=1.0, value_fn=squares)

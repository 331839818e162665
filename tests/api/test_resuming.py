"""A solve in pieces takes the steps that it takes whole."""

import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import trjax
from trjax import Status

pytestmark = pytest.mark.slow

X0 = np.array([-1.2, 1, -1.2, 1])


def equations(x, shift=0.0):
    return jnp.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 + shift - x[::2]])


def valley(x, shift=0.0):
    return jnp.sum(equations(x, shift) ** 2)


def ball(x, *_):
    return 3 - x @ x


def no_root(x):
    return jnp.array([1e3 * (x[0] - x[1] ** 2), x[1] ** 2 + (x[0] - 1) ** 2 + 0.1])


def blocked(x):
    return jnp.array([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5])


def in_unlike_units(x):
    return x * jnp.array([1e-5, 1, 1e4, 1])


minimize = functools.partial(trjax.minimize, valley, X0)
SOLVES = {
    "root": functools.partial(trjax.root, equations, X0),
    "root, through all of its passes": functools.partial(trjax.root, no_root, X0[:2]),
    "interior": functools.partial(minimize, inequality=ball),
    "interior, through a restoration": functools.partial(
        trjax.minimize, jnp.sum, [-2, 3, 1], bounds=([-np.inf, 0, 0], None), equality=blocked
    ),
    "interior, through a rescaling": functools.partial(
        trjax.minimize,
        lambda x: valley(in_unlike_units(x)),
        X0,
        bounds=(-2e5, None),
        inequality=lambda x: ball(in_unlike_units(x)),
    ),
    "augmented Lagrangian": functools.partial(
        minimize, inequality=ball, method=trjax.AugmentedLagrangian()
    ),
    "barrier": functools.partial(minimize, bounds=(-2, 0.8), method=trjax.ModifiedBarrier()),
}


def path(sol):
    return sol.history.x[1 : sol.history.length]


@pytest.mark.parametrize("name", SOLVES)
def test_pieces_of_any_size_take_the_same_steps(name):
    """One compiled program takes both ways, so that rounding can't part them."""

    @jax.jit
    def go_on(state, steps):
        return SOLVES[name](state=state, max_steps=steps, iterates=True)

    first = SOLVES[name](max_steps=0).state
    whole = go_on(first, 1000)
    assert whole.status == (Status.INFEASIBLE if "all of" in name else Status.CONVERGED)
    assert whole.stats.steps > 10
    for size in (1, 2, 5):
        pieces = [go_on(first, size)]
        while pieces[-1].status == Status.MAX_STEPS and len(pieces) < 500:
            pieces.append(go_on(pieces[-1].state, size))
        assert pieces[-1].status == whole.status
        assert_allclose(np.concatenate([path(piece) for piece in pieces]), path(whole), 1e-9, 1e-12)
        assert_allclose(pieces[-1].x, whole.x, 1e-9, 1e-12)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["root", "interior"])
def test_a_plain_call_resumes_from_a_file(name, tmp_path):
    import orbax.checkpoint as ocp

    solve = SOLVES[name]
    whole, paused = solve(), solve(max_steps=5).state
    template = jax.eval_shape(lambda: solve().state)
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", paused)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", paused)
        checkpointer.wait_until_finished()
        loaded = [checkpointer.restore(tmp_path / "state", template)]
    loaded.append(eqx.tree_deserialise_leaves(tmp_path / "state.eqx", template))
    for state in (*loaded, pickle.loads(pickle.dumps(paused))):
        assert isinstance(state, trjax.State) and state == paused
        sol = solve(state=state)
        assert sol.success and sol.stats.steps == whole.stats.steps - 5


@pytest.mark.parametrize("name", ["root", "interior"])
def test_a_paused_state_is_only_a_start_for_a_changed_problem(name):
    def solve(shift, **options):
        return SOLVES[name](args=(shift,), **options)

    paused = jax.vmap(lambda shift: solve(shift, max_steps=4).state)(np.zeros(2))
    sol = jax.vmap(lambda shift, state: solve(shift, state=state))(np.array([0, -0.5]), paused)
    assert sol.success.all() and sol.stats.steps[0] == solve(0.0).stats.steps - 4
    assert_allclose(sol.x[1], [0.5, 0.25] * 2, 1e-9)


def test_a_paused_solve_keeps_to_new_bounds():
    for solve in (SOLVES["root"], SOLVES["interior"]):
        paused = solve(bounds=(-2, 2), max_steps=4).state
        sol = solve(bounds=(0.3, 0.6), state=paused, iterates=True)
        assert np.nanmin(sol.history.x) >= 0.3 and np.nanmax(sol.history.x) <= 0.6


def test_single_steps_get_past_a_bound_with_an_infinite_slope():
    def solve(**options):
        return trjax.minimize(lambda x: x * jnp.log(x) + 5 * x, 1.0, bounds=(0, None), **options)

    whole, pieces = solve(), [solve(max_steps=1)]
    while pieces[-1].status == Status.MAX_STEPS and len(pieces) < 100:
        pieces.append(solve(max_steps=1, state=pieces[-1].state))
    assert pieces[-1].success and sum(piece.stats.steps for piece in pieces) == whole.stats.steps
    assert_allclose(whole.x, np.exp(-6), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry", "options"),
    [
        (trjax.minimize, {}),
        (trjax.minimize, {"method": trjax.LBFGS()}),
        (trjax.minimize, {"inequality": lambda x: 1 - x @ x}),
        (trjax.minimize, {"inequality": lambda x: 1 - x @ x, "method": trjax.ModifiedBarrier()}),
        (trjax.least_squares, {}),
        (trjax.root, {}),
    ],
)
def test_a_blank_state_is_as_good_as_none(entry, options):
    def function(x):
        residual = jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        return residual @ residual if entry is trjax.minimize else residual

    start = np.array([-1.2, 1])
    cold, blank = (
        entry(function, start, **options),
        trjax.blank_state(entry, function, start, **options),
    )
    sol = entry(function, start, state=blank, **options)
    assert sol.success and sol.stats.steps == cold.stats.steps
    np.testing.assert_allclose(sol.x, cold.x, 1e-12)
    assert jax.tree.structure(sol.state) == jax.tree.structure(blank)


def test_a_state_can_be_moved():
    def solve(state=None):
        return trjax.minimize(lambda p: jnp.cos(p["a"]) + p["b"] @ p["b"], start, state=state)

    start = {"a": 3.0, "b": np.ones(2)}
    state = solve().state
    np.testing.assert_allclose(solve(state.moved_to({**start, "a": 9.0})).x["a"], 3 * np.pi)
    with pytest.raises(ValueError, match="shapes"):
        state.moved_to(np.ones(3))

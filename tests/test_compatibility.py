"""What release 0.1.0 promised: its names, its signatures, and the files that it wrote."""

import json
import pathlib
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import trjax
from tests.stored import cases

pytestmark = pytest.mark.slow

RELEASE = pathlib.Path(__file__).parent / "stored" / "release_0_1_0"


def unpickle(name):
    return pickle.loads((RELEASE / f"{name}.pickle").read_bytes())


@pytest.mark.quick
def test_names_and_signatures_hold():
    released, current = json.loads((RELEASE / "interface.json").read_text()), cases.interface()
    assert not released.keys() - current.keys()
    for name, old in released.items():
        if old is None:
            continue
        new = current[name]
        by_position = [parameter for parameter in old if not parameter.startswith("*")]
        assert new[: len(by_position)] == by_position, name
        old, new = ({parameter.lstrip("*") for parameter in side} for side in (old, new))
        assert old <= new, name
        assert all("=" in added for added in new - old), name


@pytest.mark.quick
def test_status_codes_hold():
    names = "CONVERGED MAX_STEPS STALLED NONFINITE UNBOUNDED INFEASIBLE INVALID_INPUT"
    assert [trjax.Status[name] for name in names.split()] == list(range(7))


@pytest.fixture(scope="module")
def states():
    return unpickle("states")


@pytest.mark.filterwarnings("ignore::DeprecationWarning:orbax")
def test_the_three_formats_load_whole_and_agree(states):
    import orbax.checkpoint as ocp

    template = jax.tree.map(jnp.zeros_like, jax.eval_shape(cases.paused))
    with (RELEASE / "states.eqx").open("rb") as file:
        assert eqx.tree_equal(eqx.tree_deserialise_leaves(file, template), states)
        assert not file.read()
    with ocp.StandardCheckpointer() as checkpointer:
        restored = checkpointer.restore(RELEASE / "states.orbax", cases.for_orbax(template))
    assert eqx.tree_equal(restored, cases.for_orbax(states))


@pytest.mark.parametrize("name", cases.SOLVES)
def test_a_stored_solve_resumes(states, name):
    solve, answer = cases.SOLVES[name]
    (stored_x,) = states[name].x
    assert abs(stored_x - jnp.asarray(answer)).max() > 1e-4
    assert_allclose(solve(state=states[name], max_steps=0).x, stored_x, atol=0.05)
    sol = solve(state=states[name], max_steps=1000)
    assert sol.success
    assert_allclose(sol.x, answer, 1e-7)


@pytest.mark.parametrize("name", cases.OPTIMISERS)
def test_a_stored_optimiser_resumes(states, name):
    assert abs(states[name][0] - 1).max() > 1e-4
    params, state = cases.train(cases.OPTIMISERS[name], *states[name], 200)
    assert state.count == 202
    assert_allclose(params, 1, 1e-7)


@pytest.mark.quick
@pytest.mark.parametrize("name", cases.RESULTS)
def test_a_pickled_result_is_whole(name):
    def leaves(result):
        named = jax.tree.leaves_with_path(result)
        return {(jax.tree_util.keystr(path), leaf.shape, leaf.dtype) for path, leaf in named}

    old, new = unpickle("results")[name], jax.eval_shape(cases.RESULTS[name])
    assert type(old) is type(new) and leaves(old) <= leaves(new)
    assert old.or_raise().success and old.message and "CONVERGED" in repr(old)
    answer = {"minimize": 0.5, "least_squares": 1, "step": [0, -3]}[name]
    assert_allclose(old.p if name == "step" else old.x, answer, atol=1e-7)


@pytest.mark.quick
def test_pickled_components_equal_new_ones():
    for old, new in zip(unpickle("components"), cases.components(), strict=True):
        assert eqx.tree_equal(old, new), new

"""What each release promised: its names, its signatures, and the files that it wrote."""

import dataclasses
import itertools
import json
import pathlib
import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import trjax
from tests.stored import cases, later_cases
from trjax._loop.stored.extended import ExtendedState, as_plain

pytestmark = pytest.mark.slow

FOLDERS = {cases: "release_0_1_0", later_cases: "release_67316b4"}
each_release = pytest.mark.parametrize("release", FOLDERS, ids=FOLDERS.get)


def each(table):
    pairs = [(release, name) for release in FOLDERS for name in getattr(release, table)]
    return pytest.mark.parametrize(("release", "name"), pairs, ids=[name for _, name in pairs])


def stored(release, name):
    return pathlib.Path(__file__).parent / "stored" / FOLDERS[release] / name


def unpickle(name, release=cases):
    return pickle.loads(stored(release, f"{name}.pickle").read_bytes())


@pytest.mark.quick
@each_release
def test_names_and_signatures_hold(release):
    released = json.loads(stored(release, "interface.json").read_text())
    current = release.interface()
    assert not released.keys() - current.keys()
    for name, old in released.items():
        if old is None:
            continue
        new = current[name]
        by_position = list(itertools.takewhile(lambda parameter: parameter[0] != "*", old))
        assert new[: len(by_position)] == by_position, name
        old, new = ({parameter.lstrip("*") for parameter in side} for side in (old, new))
        assert old <= new, name
        assert all("=" in added for added in new - old), name


@pytest.mark.quick
def test_status_codes_hold():
    names = "CONVERGED MAX_STEPS STALLED NONFINITE UNBOUNDED INFEASIBLE INVALID_INPUT"
    assert [trjax.Status[name] for name in names.split()] == list(range(7))


@pytest.mark.filterwarnings("ignore::DeprecationWarning:orbax")
@each_release
def test_the_three_formats_load_whole_and_agree(release):
    import orbax.checkpoint as ocp

    def in_format_1(states):
        """Format 2 has no room for one leaf, in which these solves never stored anything."""

        def kept(state):
            state = as_plain(state)
            return dataclasses.replace(state, progress=state.progress[:-1])

        return {name: kept(state) if name in extended else state for name, state in states.items()}

    states, outline = unpickle("states", release), jax.eval_shape(release.paused)
    extended = {name for name, state in outline.items() if isinstance(state, ExtendedState)}
    assert extended == {name for name in states if re.match("root|interior|default_", name)}
    for template in (outline, jax.tree.map(jnp.zeros_like, outline)):
        with stored(release, "states.eqx").open("rb") as file:
            by_equinox = eqx.tree_deserialise_leaves(file, template)
            assert not file.read()
        with ocp.StandardCheckpointer() as loader:
            by_orbax = loader.restore(stored(release, "states.orbax"), release.for_orbax(template))
        for loaded, expected in [(by_equinox, states), (by_orbax, release.for_orbax(states))]:
            assert eqx.tree_equal(in_format_1(loaded), in_format_1(expected))
            like = {name: template[name] for name in loaded}
            assert all(jax.tree.leaves(jax.tree.map(lambda a, b: a.shape == b.shape, loaded, like)))
    for name in extended & release.SOLVES.keys():
        solve, answer = release.SOLVES[name]
        sol = solve(state=by_equinox[name])
        assert sol.success and sol.state.version == 2
        assert_allclose(sol.x, answer, 1e-7)


@each("SOLVES")
def test_a_stored_solve_resumes(release, name):
    (solve, answer), state = release.SOLVES[name], unpickle("states", release)[name]
    (stored_x,) = state.x
    assert abs(stored_x - jnp.asarray(answer)).max() > 1e-4
    assert_allclose(solve(state=state, max_steps=0).x, stored_x, atol=0.05)
    sol = solve(state=state, max_steps=1000)
    assert sol.success
    assert_allclose(sol.x, answer, 1e-7)
    # A user's `scan` may carry it.
    assert jax.tree.structure(sol.state) == jax.tree.structure(state)


def test_the_state_of_an_ended_interior_solve_is_a_warm_start():
    solve, answer = later_cases.SOLVES["interior"]
    sol = solve(state=unpickle("states", later_cases)["interior_ended"])
    assert sol.success and sol.stats.steps <= 2
    assert_allclose(sol.x, answer, 1e-7)


@pytest.mark.parametrize("name", cases.OPTIMISERS)
def test_a_stored_optimiser_resumes(name):
    params, state = unpickle("states")[name]
    assert abs(params - 1).max() > 1e-4
    params, state = cases.train(cases.OPTIMISERS[name], params, state, 200)
    assert state.count == 202
    assert_allclose(params, 1, 1e-7)


@pytest.mark.parametrize("name", later_cases.OPTIMISERS)
def test_a_stored_minibatch_goes_on_as_if_it_had_not_stopped(name):
    optimiser, start = later_cases.OPTIMISERS[name], cases.X0
    resumed, _ = later_cases.train(optimiser, *unpickle("states", later_cases)[name], 20)
    assert_allclose(
        resumed, later_cases.train(optimiser, start, optimiser.init(start), 22)[0], 1e-6
    )


@pytest.mark.quick
@pytest.mark.parametrize("name", later_cases.RESULTS)
def test_a_later_pickled_result_is_whole(name):
    old = unpickle("results", later_cases)[name]
    for result in (old, jax.tree.map(lambda leaf: leaf, old)):
        assert result.success and result.message
        assert_allclose(result.x, 1)
    assert name == "root" or old.keys() <= later_cases.RESULTS[name]().keys()


@pytest.mark.quick
@pytest.mark.parametrize("name", cases.RESULTS)
def test_a_pickled_result_is_whole(name):
    def leaves(result):
        named = jax.tree.leaves_with_path(result)
        return {(jax.tree_util.keystr(path), leaf.shape, leaf.dtype) for path, leaf in named}

    old, new = unpickle("results")[name], jax.eval_shape(cases.RESULTS[name])
    lost = {path for path, *_ in leaves(old) - leaves(new)}
    # The interior method's format 2 has its vector in place of this leaf.
    assert type(old) is type(new) and lost <= {".state.progress.first_length"}
    assert old.or_raise().success and old.message and "CONVERGED" in repr(old)
    answer = {"minimize": 0.5, "least_squares": 1, "step": [0, -3]}[name]
    assert_allclose(old.p if name == "step" else old.x, answer, atol=1e-7)


@pytest.mark.quick
@each_release
def test_pickled_components_equal_new_ones(release):
    for old, new in zip(unpickle("components", release), release.components(), strict=True):
        assert eqx.tree_equal(old, new), new

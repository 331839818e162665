"""Sparse fits that must not crawl, and must end on time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from benchmarks.problems.sparse import problems, walks
from trjax import GaussNewton, Reason, Status, least_squares
from trjax._linalg.sparse.normal import normal_entries
from trjax._plan import sparsity
from trjax.manifolds import Pose

from .graphs import between, scene, survey

pytestmark = pytest.mark.slow

EITHER = pytest.mark.parametrize("manifold", [None, Pose()], ids=["plain", "Pose"])


def stiff_square():
    """Positions are measured a million times better than the angles could place them."""
    angles = np.arange(161) // 40 * np.pi / 2
    places = np.append(0, np.cumsum(1e3 * np.exp(1j * angles[:-1])))
    truth = np.stack([places.real, places.imag, angles], axis=1)
    edges = np.append(np.arange(160), 0), np.append(np.arange(1, 161), 160)
    measured, errors = np.asarray(between(truth, *edges)), np.array([[1e-6, 1e-6, 1e-3]])

    def residual(free):
        return (between(jnp.pad(free, ((1, 0), (0, 0))), *edges) - measured) / errors

    return residual, truth[1:], np.random.default_rng(0).normal(truth[1:], [100, 100, 0.1])


@EITHER
def test_a_stiff_graph_is_solved_through_rises_in_the_value(manifold):
    residual, truth, start = stiff_square()
    solution = least_squares(residual, start, manifold=manifold, history=True, max_steps=40)
    assert solution.success and solution.stats.subproblem_iters < 40
    np.testing.assert_allclose(solution.x, truth, atol=1e-3)
    values = solution.history.value[: solution.history.length]
    assert len(values) == solution.stats.steps + 1 and np.all(np.diff(values) < 1e-8)


def test_no_pause_falls_within_an_excursion():
    residual, _, start = stiff_square()
    solve = jax.jit(
        lambda steps, state: least_squares(residual, start, max_steps=steps, state=state)
    )
    pieces = [solve(1, trjax.blank_state(least_squares, residual, start))]
    for _ in range(7):
        pieces.append(solve(1, pieces[-1].state))
    assert max(piece.stats.subproblem_iters for piece in pieces) > 1
    assert np.all(np.diff([piece.value for piece in pieces]) <= 0)
    whole = solve(8, trjax.blank_state(least_squares, residual, start))
    np.testing.assert_allclose(pieces[-1].x, whole.x, atol=1e-6)


def test_an_excursion_that_leads_nowhere_is_undone():
    """Newton's steps on an arctangent swing ever further out."""
    solution = least_squares(jnp.arctan, np.linspace(2, 3, 300), history=True)
    assert solution.success and np.abs(solution.x).max() < 1e-10
    assert (
        not solution.history.accepted[1] and solution.history.value[1] == solution.history.value[0]
    )


def test_damping_fades_fast_once_steps_keep_their_promises():
    data = np.random.default_rng(0).normal(0, 0.01, (2, 300))
    solution = least_squares(lambda x: jnp.arctan(x)[None] - data, np.linspace(2, 3, 300))
    assert solution.success and solution.stats.steps < 13


def test_a_crawl_along_a_bent_valley_is_cut_short():
    """GTSAM takes 9 steps to this value."""
    graph = walks.walk(600, 1.04, 2, (0.02, 0.1), seed=28)
    solution = least_squares(*problems.graph_problem(graph), ftol=1e-5)
    assert solution.success and solution.stats.subproblem_iters < 50
    assert solution.value == pytest.approx(61.035, abs=0.01)


def graph_misfit(edges):
    return lambda poses, measured: (between(poses, *edges) - measured, poses[0])


@EITHER
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_graph_ends_by_its_own_steps_at_the_minimum(manifold, dtype):
    truth, edges, measured, start = survey(20, [1, 2])
    residual = graph_misfit(edges)
    solution = least_squares(
        residual, start.astype(dtype), measured.astype(dtype), manifold=manifold
    )
    assert solution.reason == Reason.NEWTON_STEP and solution.stats.value_evals < 16
    best = least_squares(residual, truth, measured, gtol=1e-11)
    assert best.success
    np.testing.assert_allclose(solution.x, best.x, atol=1e-7 if dtype == "float64" else 2e-3)


def test_a_graph_whose_factor_is_dear_still_takes_few_steps(monkeypatch):
    monkeypatch.setattr("trjax._defaults.sparse._ALWAYS_DIRECT", 0)
    _, edges, measured, start = survey(40, [1, 2, 4])
    solution = least_squares(graph_misfit(edges), start, measured)
    assert solution.success and solution.stats.steps < 9


def test_ftol_ends_a_fit_sooner_and_a_small_region_does_not():
    _, edges, measured, start = survey(20, [1])

    def solve(residual=graph_misfit(edges), **options):  # noqa: B008
        return least_squares(residual, start, measured, **options)

    whole, early, narrow = solve(), solve(ftol=1e-3), solve(ftol=1e-3, radius=1e-9)
    assert early.reason == Reason.WITHIN_TOLERANCE and early.stats.steps < whole.stats.steps
    assert max(early.value, narrow.value) < 1.001 * whole.value


def test_ftol_on_a_small_fit_and_its_misuse():
    t = np.linspace(0, 1, 9)

    def residual(p):
        return p[0] * jnp.exp(p[1] * t) - np.cos(5 * t)

    whole, early = (least_squares(residual, [1, 0], ftol=ftol) for ftol in (None, 1e-4))
    assert early.success and early.stats.steps < whole.stats.steps
    assert early.value == pytest.approx(float(whole.value), rel=1e-3)
    with pytest.raises(ValueError, match="`ftol` must be"):
        least_squares(residual, [1, 0], ftol=-1)
    with pytest.raises(ValueError, match="Use `gtol`"):
        least_squares(residual, [1, 0], ftol=1e-3, equality=jnp.sum)
    traced = jax.jit(lambda ftol: least_squares(residual, [1, 0], ftol=ftol, gtol=0).status)
    assert traced(2.0) == Status.INVALID_INPUT


@pytest.mark.parametrize("far", [30.0, 800.0], ids=["faded", "vanished"])
def test_one_variable_on_a_tail_is_no_success(far):
    data = np.random.default_rng(0).normal(size=(2, 300))

    def residual(x):
        return x[None, 1:] - data[:, 1:], jnp.exp(-x[0]) - 0.5 * (far > 100)

    solution = least_squares(residual, np.append(far, np.zeros(299)))
    assert solution.reason != Reason.NEWTON_STEP


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_bundle_adjustment(dtype):
    residual, truth, start, pixels = scene(800)
    start = jax.tree.map(lambda part: part.astype(dtype), start)
    solution = least_squares(residual, start, pixels.astype(dtype))
    best = least_squares(residual, truth, pixels, method=GaussNewton(trjax.Steihaug()), gtol=1e-5)
    assert solution.success and best.success and solution.stats.steps < 15
    assert solution.value == pytest.approx(
        float(best.value), rel=1e-9 if dtype == "float64" else 1e-4
    )
    assert solution.stats.hvp_evals < 8 * solution.stats.subproblem_iters


def test_points_that_run_off_are_named_promptly():
    residual, _, start, pixels = scene(800, depth=(4, 1500))
    solution = least_squares(residual, start, pixels)
    assert solution.reason == Reason.RAN_OFF and solution.stats.value_evals < 100
    assert "x0['points']" in solution.message


@pytest.mark.parametrize("dense_row", [False, True])
def test_backward_passes_after_the_gathers_give_the_normal_matrix(dense_row, monkeypatch):
    monkeypatch.setattr(sparsity, "_CHAINED_ENTRIES", 0)
    _, edges, _, start = survey(7, [1, 2, 4, 5])
    found = []

    def spy(push, like, pattern, halves):
        entries = normal_entries(push, like, pattern, halves)
        jax.debug.callback(lambda entries: found.append((pattern, entries)), entries)
        return entries

    def residual(x):
        poses = jnp.sin(x) * x[:, ::-1]
        return (
            between(poses, *edges),
            jnp.diff(x, axis=0),
            dense_row * jnp.sum(poses[: 1 + 48 * dense_row]),
        )

    monkeypatch.setattr("trjax._models.fits.sum_of_squares.normal_entries", spy)
    method = GaussNewton(sparsity="auto")
    jax.block_until_ready(least_squares(residual, start, method=method, gtol=0, max_steps=1))
    pattern, entries = found[0]
    assert pattern.chain is not None and pattern.is_whole != dense_row
    rows = np.concatenate(
        [part.reshape(-1, start.size) for part in jax.jacfwd(residual)(start)[:2]]
    )
    expected = (rows.T @ rows)[pattern.normal.rows, pattern.normal.columns]
    np.testing.assert_allclose(entries, expected, atol=1e-10)

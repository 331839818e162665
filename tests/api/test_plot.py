"""What the plots draw, and what they refuse."""

import collections
import dataclasses
import importlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import trjax
from tests.problems import rosenbrock
from trjax import plot

X0, SCALE = np.array([-1.2, 1.0]), np.array([2.0, 5.0])


@pytest.fixture(autouse=True)
def offscreen():
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def sol():
    return trjax.minimize(rosenbrock, X0, scale=SCALE, iterates=True)


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_history(sol):
    ax, length = plt.subplots()[1], int(sol.history.length)
    assert plot.history(sol, ax=ax) is ax and ax.get_yscale() == "log"
    assert_array_equal(lines(ax)["radius"][:, 1], sol.history.radius[:length])
    rejected = np.flatnonzero(~sol.history.accepted[:length])
    assert_array_equal(lines(ax)["rejected step"][:, 0], rejected)


def test_a_batch_has_a_history_but_no_path(sol):
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), sol)
    assert len(plot.history(batch).lines) == 3
    with pytest.raises(ValueError, match="Pick one solve"):
        plot.path(rosenbrock, batch)


def test_a_missing_history_names_its_option(sol):
    bare = dataclasses.replace(sol, history=None)
    with pytest.raises(ValueError, match="history=True"):
        plot.history(bare)
    with pytest.raises(ValueError, match="iterates=True"):
        plot.path(rosenbrock, bare)


def test_scaled_regions_are_ellipses_that_hold_their_steps(sol):
    ax = plot.path(rosenbrock, sol, scale=SCALE)
    points = lines(ax)["path"]
    assert_allclose(points[[0, -1]], [X0, sol.x])
    assert_allclose([region.center for region in ax.patches], points[:-1])
    semiaxes = np.array([(region.width, region.height) for region in ax.patches]) / 2
    assert_allclose(np.linalg.norm(np.diff(points, axis=0) / semiaxes, axis=1).max(), 1, 0.02)
    with pytest.warns(UserWarning, match="pass it here too"):
        assert not plot.path(rosenbrock, sol).patches


def test_regions_far_beyond_the_view_are_left_out(sol):
    vast = dataclasses.replace(sol.history, radius=sol.history.radius.at[1].set(1e6))
    ax = plot.path(rosenbrock, dataclasses.replace(sol, history=vast), scale=SCALE)
    assert len(ax.patches) == sol.stats.steps - 1


def test_a_fit_of_a_pytree_gets_no_regions_of_unknown_shape():
    def residual(p, t):
        return p["a"] * jnp.exp(-p["b"] * t) - 2 * jnp.exp(-t)

    t = np.linspace(0, 2, 5)
    fit = trjax.least_squares(residual, {"a": 1.0, "b": 2.0}, t, iterates=True)
    ax = plot.path(residual, fit, t)
    assert not ax.patches and ax.collections
    assert_allclose(lines(ax)["end"], [[2, 1]])


@pytest.mark.parametrize(
    ("diagonal", "grad", "case", "multiplier", "length"),
    [
        ([2, 4], [1, 0], "interior", 0, 0.5),
        ([-1, 2], [1.2, 4], "on the boundary", 3.0, 1),
        ([-1, 2], [0, 1], "hard case", 1, 1),
        ([-1, 2], [0, 0], "hard case", 1, 1),
    ],
)
def test_subproblem(diagonal, grad, case, multiplier, length):
    model, curve = plot.subproblem(np.diag(diagonal), grad, 1)
    assert curve.get_title().startswith(case) and model.patches[0].radius == 1
    assert_allclose(lines(curve)["solution"], [[multiplier, length]], atol=1e-8)
    assert_allclose(np.linalg.norm(lines(model)["solution"]), length)
    on_curve = np.interp(multiplier, *lines(curve)["‖p(λ)‖"].T)
    assert on_curve < length if case == "hard case" else np.isclose(on_curve, length)


def test_subproblem_input():
    ax = plt.subplots()[1]
    assert plot.subproblem(np.eye(2), X0, 1, ax=ax) is ax
    with pytest.raises(TypeError, match="dense matrix"):
        plot.subproblem(lambda v: v, X0, 1)
    with pytest.raises(ValueError, match="shapes"):
        plot.subproblem(np.eye(3), X0, 1)
    with pytest.raises(ValueError, match="positive"):
        plot.subproblem(np.eye(2), X0, 0)


def test_performance_profile():
    drawn = lines(plot.performance_profile({"a": [1, 8, 3, np.nan], "b": [2, 2, np.inf, np.inf]}))
    assert_allclose(drawn["a"], [[1, 0.5], [4, 0.75], [5, 0.75]])
    assert_allclose(drawn["b"], [[1, 0.25], [2, 0.5], [5, 0.5]])
    assert not lines(plot.performance_profile({"a": [np.nan]}))["a"][:, 1].any()
    for costs in ({}, {"a": [1], "b": [1, 2]}, {"a": [0]}):
        with pytest.raises(ValueError, match="`costs` must"):
            plot.performance_profile(costs)


def test_matplotlib_is_optional(monkeypatch):
    code = "import sys, trjax; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "trjax.plot")
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("trjax.plot")


def test_path_passes_args_as_the_solve_does():
    Centre = collections.namedtuple("Centre", "x y")

    def fun(x, centre, weights=None):
        error = (x - jnp.array([centre.x, centre.y])) ** 2
        return jnp.sum(error if weights is None else 2 * weights * error)

    for args in (Centre(1.0, 2.0), (Centre(1.0, 2.0), [1.0, 3.0])):
        ax = plot.path(fun, trjax.minimize(fun, X0, args, iterates=True), args)
        assert ax.collections
        assert_allclose(lines(ax)["end"], [[1, 2]])


def test_several_solves_share_a_history_plot_and_each_is_a_table():
    def cost(p):
        return rosenbrock(p["v"])

    methods = {"Newton": None, "BFGS": trjax.BFGS()}
    solves = {
        k: trjax.minimize(cost, {"v": X0}, method=m, iterates=True) for k, m in methods.items()
    }
    for line, (label, sol) in zip(plot.history(solves).lines, solves.items(), strict=True):
        table = pandas.DataFrame(sol.history)
        assert line.get_label() == label and len(table) == sol.history.length
        assert_array_equal(line.get_ydata()[:5], table.grad_norm[:5])
        assert_array_equal(table[["x.v[0]", "x.v[1]"]].iloc[[0, -1]], [X0, sol.x["v"]])


def test_a_profile_a_contour_and_a_band():
    def cost(p):
        return 0.5 * (p["a"] - 1) ** 2 + 2 * p["b"] ** 2

    sol = trjax.minimize(cost, {"a": 0.0, "b": 1.0}, covariance=True)
    found = trjax.profile(cost, sol, of=["b", "a"], points=4, contour=8)
    a, rise = plot.profile(found, "a").lines[0].get_data()
    assert_allclose(rise, (a - 1) ** 2, 1e-5)
    ax = plot.contour(found)
    b, a = ax.lines[0].get_data()
    assert ax.get_xlabel() == "b" and len(a) == 9
    assert_allclose((a - 1) ** 2 + 4 * b**2, 2.2957, 1e-4)
    ax = plot.band(lambda p, t: p["a"] + p["b"] * t, sol, [0.0, 2.0])
    assert_allclose(ax.collections[0].get_paths()[0].vertices[:, 1].max(), 1 + 1.96 * 2**0.5, 1e-4)
    with pytest.raises(ValueError, match="one of"):
        plot.profile(found)

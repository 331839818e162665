"""An exact solver reports success only for the global solution, and still solves what it can."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import trjax
from benchmarks.problems.reliability.subproblems import FAMILIES, SOLVERS
from trjax import LowRank, Penalty, Status, solve_subproblem

pytestmark = pytest.mark.slow

GENERAL = [trjax.MoreSorensen(), trjax.GLTR(), trjax.IPSSM()]
each_dtype = pytest.mark.parametrize("dtype", ["float32", "float64"])
each_general = pytest.mark.parametrize("solver", GENERAL, ids=lambda s: type(s).__name__)

SEEDS = range(8)
LEAST_SOLVED = {
    "small negative, rotated": 1,
    "far radius": 4,
    "low rank, parallel, scalar": 4,
    "low rank, parallel, diagonal": 7,
    "low rank, parallel, norm": 7,
}
"""In these families the rounding of a product can hide the answer. The rest are solved in full."""


def diagonal(values):
    return jax.tree_util.Partial(jnp.multiply, values)


def stiff_saddle(dtype="float64"):
    return diagonal(np.concatenate([[-1], np.geomspace(1, 1e8, 50)[1:]]).astype(dtype))


@each_dtype
@pytest.mark.parametrize("family", [name for name in FAMILIES if "large" not in name])
def test_families(family, dtype):
    for solver in SOLVERS[family]:
        results = list(FAMILIES[family](solver, dtype, SEEDS))
        assert (True, False) not in results, solver
        if not (solver == "CGPC" and "negative" in family):
            assert results.count((True, True)) >= LEAST_SOLVED.get(family, len(SEEDS)), solver


def test_a_wide_spectrum_without_a_stored_basis():
    assert list(FAMILIES["benign, large"]("GLTR", "float32", range(4))) == 4 * [(True, True)]
    results = list(FAMILIES["small negative, large"]("GLTR", "float32", range(4)))
    assert (True, False) not in results and results.count((True, True)) >= 3


@each_dtype
def test_a_saddle_beside_stiff_directions(dtype):
    step = solve_subproblem(stiff_saddle(dtype), np.zeros(50, dtype), 1.0, solver=trjax.IPSSM())
    assert step.success and step.hard_case
    assert_allclose(step.value, -0.5, 1e3 * np.finfo(dtype).eps)


def test_cgpc_refuses_a_saddle_that_the_gradient_does_not_see():
    step = solve_subproblem(stiff_saddle(), 1.0 - np.eye(50)[0], 10.0, solver=trjax.CGPC())
    assert step.status == Status.INVALID_INPUT


def test_ipssm_with_a_far_radius():
    values = np.geomspace(1, 1e4, 20)
    for radius in (1e6, 1e8, np.inf):
        step = solve_subproblem(diagonal(values), np.ones(20), radius, solver=trjax.IPSSM())
        assert step.success and not step.on_boundary
        assert_allclose(step.p, -1 / values, 1e-9)


@pytest.mark.parametrize(("dtype", "angle"), [("float32", 1e-3), ("float64", 3e-8)])
def test_nearly_parallel_factors(dtype, angle):
    parts = 1, [[1, 1], [angle, 0], [0, 0]], [2 / angle, -2 / angle]
    hessian = LowRank(*(np.array(part, dtype) for part in parts))
    step = solve_subproblem(hessian, np.array([0, 0, 1], dtype), 10.0)
    leftmost = 1 + angle - np.hypot(2, angle)
    assert step.success
    assert_allclose(step.value, 50 * leftmost - 0.5 / (1 - leftmost), np.finfo(dtype).eps / angle)


def test_penalty_parts_of_unlike_size():
    def solve(soft, jacobian, grad):
        parts = np.diag(soft), jacobian, 0, 1e-4
        return solve_subproblem(Penalty(*map(np.float32, parts)), np.float32(grad), 10.0)

    small_row = solve([1, 1, 1], [[1e7, 0, 0], [0, 1, 0]], [0, 1, 0])
    graded = solve([1, 1e6, 1], [[0, 0, 1], [0, 0, 0]], [1, 0, 0])
    assert small_row.success and graded.success
    assert_allclose(small_row.value, -0.5 / (1 + 1e4), 1e-5)
    assert_allclose(graded.p, [-1, 0, 0], atol=1e-5)


@each_general
def test_a_flat_direction_and_no_radius(solver):
    hessian = jax.tree_util.Partial(jnp.matmul, np.diag(np.arange(8.0)))
    level = solve_subproblem(hessian, np.arange(8.0), np.array(np.inf), solver=solver)
    assert level.success
    assert_allclose(level.value, -14, 1e-12)
    sloped = solve_subproblem(hessian, np.ones(8), np.array(np.inf), solver=solver)
    assert sloped.status == Status.UNBOUNDED


def test_a_step_without_a_certificate_says_so():
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 8)))[0]
    hessian = np.float32((basis * np.geomspace(1, 1e7, 8)) @ basis.T)
    step = solve_subproblem(hessian, np.ones(8, "float32"), 100.0)
    assert step.status == Status.STALLED and step.value < 0
    assert "could not be shown to be optimal" in step.message


def test_an_easy_tolerance_alone_saves_work():
    rng = np.random.default_rng(0)
    hessian, grad = LowRank(rng.uniform(1, 9, 8), rng.random((8, 3)), np.ones(3)), np.ones(8)
    exact = solve_subproblem(hessian, grad, 0.3)
    rough = solve_subproblem(hessian, grad, 0.3, solver=trjax.LowRankExact(easy_tol=0.1))
    assert rough.success and rough.stats.iterations < exact.stats.iterations


@pytest.mark.parametrize("rtol", ["tight", np.float32(2), -1e-3])
def test_a_tolerance_that_means_nothing_is_refused(rtol):
    with pytest.raises(ValueError, match=r"give a number in \[0, 1\)"):
        trjax.GLTR(rtol=rtol)

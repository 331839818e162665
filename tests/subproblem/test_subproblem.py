"""The subproblem solvers against known solutions and the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import trjax
from tests.problems import CASES, cauchy_value, known_subproblem, model_value
from trjax import Status, solve_subproblem
from trjax._linalg.dense.householder import portable_reduction

pytestmark = pytest.mark.slow

EXACT = [trjax.MoreSorensen(), trjax.GLTR(), trjax.IPSSM()]
INEXACT = [trjax.Steihaug(), trjax.Dogleg()]
each_exact = pytest.mark.parametrize("solver", EXACT, ids=lambda s: type(s).__name__)
each_inexact = pytest.mark.parametrize("solver", INEXACT, ids=lambda s: type(s).__name__)
each_solver = pytest.mark.parametrize("solver", EXACT + INEXACT, ids=lambda s: type(s).__name__)


@each_exact
@pytest.mark.parametrize(
    ("n", "dtype", "tol"), [(2, "float64", 1e-11), (12, "float64", 1e-11), (12, "float32", 5e-5)]
)
def test_known_solutions_at_every_scale(solver, n, dtype, tol):
    rng = np.random.default_rng(n)
    for case in CASES:
        for model, length in [(1, 1), (1e12, 1e6), (1e12, 1e-6), (1e-12, 1e6), (1e-12, 1e-6)] * 4:
            known = known_subproblem(rng, n, case)
            hessian, grad = model * known.hessian, model * length * known.grad
            step = solve_subproblem(
                hessian.astype(dtype), grad.astype(dtype), length * known.radius, solver=solver
            )
            p = np.asarray(step.p, float) / length
            assert step.success, (case, model, length)
            assert step.p.dtype == step.value.dtype == step.multiplier.dtype == dtype
            assert np.linalg.norm(p) <= known.radius * (1 + 10 * np.finfo(dtype).eps)
            assert_allclose(model_value(known.hessian, known.grad, p), known.value, tol, 1e-3 * tol)
            assert_allclose(float(step.value) / model / length**2, known.value, 10 * tol, tol)
            assert_allclose(step.multiplier / model, known.multiplier, 100 * tol, 100 * tol)
            if dtype == "float64" and case in ("hard", "repeated hard", "indefinite", "interior"):
                assert step.hard_case == ("hard" in case)
                assert step.on_boundary == (case != "interior")


small_integers = st.integers(-3, 3).map(float)
entries = small_integers | st.floats(-100, 100).map(lambda x: round(x, 6))


@pytest.mark.quick
@each_exact
@given(
    matrix=arrays(float, (5, 5), elements=entries),
    grad=arrays(float, 5, elements=entries),
    radius=st.floats(1e-3, 1e3),
)
def test_optimality_conditions(solver, matrix, grad, radius):
    step = solve_subproblem(matrix, grad, radius, solver=solver)
    p, multiplier = np.asarray(step.p), float(step.multiplier)
    shifted = (matrix + matrix.T) / 2 + multiplier * np.eye(5)
    size = np.linalg.norm(matrix) + np.linalg.norm(grad) / radius
    assert step.success
    assert multiplier >= 0
    assert np.linalg.norm(shifted @ p + grad) <= 1e-10 * size * radius
    assert np.linalg.eigvalsh(shifted)[0] >= -1e-10 * size
    assert np.linalg.norm(p) <= radius * (1 + 1e-14)
    assert multiplier * abs(np.linalg.norm(p) - radius) <= 1e-10 * size * radius


@each_inexact
@given(
    matrix=arrays(float, (5, 5), elements=entries),
    grad=arrays(float, 5, elements=entries),
    radius=st.floats(1e-3, 1e3),
)
def test_inexact_steps_are_feasible_and_beat_the_cauchy_point(solver, matrix, grad, radius):
    step = solve_subproblem(matrix, grad, radius, solver=solver)
    value = model_value(matrix, grad, step.p)
    rounding = 1e-12 * (np.linalg.norm(matrix) * radius + np.linalg.norm(grad)) * radius
    assert step.success
    assert np.linalg.norm(step.p) <= radius * (1 + 1e-14)
    assert value <= cauchy_value(matrix, grad, radius) + rounding
    assert abs(step.value - value) <= rounding


@each_inexact
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_inexact_steps_scale_and_reach_the_newton_step(solver, dtype):
    known = known_subproblem(np.random.default_rng(0), 5, "interior")
    newton = -np.linalg.solve(known.hessian, known.grad)

    def solve(model, length, radius):
        hessian, grad = model * known.hessian, model * length * known.grad
        step = solve_subproblem(
            hessian.astype(dtype), grad.astype(dtype), length * radius, solver=solver
        )
        return step.p / length

    tol = 1e4 * np.finfo(dtype).eps
    for model in (1e-12, 1e12):
        for length in (1e-6, 1e6):
            assert_allclose(solve(model, length, known.radius), newton, atol=tol)
            short = 0.45 * known.radius
            assert_allclose(solve(model, length, short), solve(1, 1, short), atol=tol)


def test_dogleg_lies_on_its_path():
    hessian, grad = np.diag([1.0, 10.0]), np.array([1.0, 1.0])
    cauchy, newton = -grad * 2 / 11, np.array([-1.0, -0.1])
    halfway = (cauchy + newton) / 2
    step = solve_subproblem(hessian, grad, np.linalg.norm(halfway), solver=trjax.Dogleg())
    assert_allclose(step.p, halfway, rtol=1e-13)


@each_exact
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_small_hard_case(solver, dtype):
    for factor in (1, 1e-12, 1e12):
        hessian, grad = factor * np.diag([-2.0, 1.0]), factor * np.array([0.0, 1.0])
        step = solve_subproblem(hessian.astype(dtype), grad.astype(dtype), 1.0, solver=solver)
        tol = 100 * np.finfo(dtype).eps
        assert step.success and step.hard_case and step.on_boundary
        assert_allclose([abs(step.p[0]), step.p[1]], [np.sqrt(8) / 3, -1 / 3], tol)
        assert_allclose([step.value / factor, step.multiplier / factor], [-7 / 6, 2], tol)


@each_exact
def test_small_easy_case(solver):
    step = solve_subproblem(np.diag([15.0, 5.0]), np.array([12.8, -3.6]), 1.0, solver=solver)
    assert_allclose([*step.p, step.multiplier], [-0.8, 0.6, 1], rtol=1e-12)


@pytest.mark.quick
def test_gltr_looks_outside_the_krylov_space_of_the_gradient():
    step = solve_subproblem(lambda v: jnp.array([0, -20.0, 0]) * v, [1, 0, -1], 1)
    assert step.success and step.hard_case
    assert_allclose([step.value, step.multiplier], [-10.05, 20], rtol=1e-12)


def test_gltr_without_a_stored_basis():
    rng = np.random.default_rng(1)
    for case in CASES:
        known = known_subproblem(rng, 300, case)
        step = solve_subproblem(known.hessian, known.grad, known.radius, solver=trjax.GLTR())
        assert step.success, case
        assert np.linalg.norm(step.p) <= known.radius * (1 + 1e-14)
        assert_allclose(model_value(known.hessian, known.grad, step.p), known.value, 1e-11)


def test_gltr_survives_loss_of_orthogonality():
    # Lanczos finds each outlying eigenvalue many times over before it is done.
    spectrum = np.concatenate([np.linspace(-1, 1, 290), np.logspace(2, 6, 10)])
    p = np.random.default_rng(2).standard_normal(300)
    grad = -(spectrum + 1.01) * p
    step = solve_subproblem(np.diag(spectrum), grad, np.linalg.norm(p), solver=trjax.GLTR())
    assert step.success and step.stats.iterations > 300
    assert_allclose(step.p, p, atol=1e-4)
    assert_allclose(step.multiplier, 1.01, rtol=1e-6)


def test_gltr_memory_is_bounded():
    n = 100_000
    solve = jax.jit(lambda d, g: solve_subproblem(lambda v: d * v, g, 1.0).p)
    vector = jax.ShapeDtypeStruct((n,), jnp.float64)
    assert solve.lower(vector, vector).compile().memory_analysis().temp_size_in_bytes < 20 * 8 * n


def test_badly_scaled_matrix_keeps_its_small_eigenvalues():
    rng = np.random.default_rng(3)
    units = 10.0 ** rng.permutation(np.linspace(-5, 5, 12))
    known = known_subproblem(rng, 12, "interior")
    step = solve_subproblem(units[:, None] * known.hessian * units, units * known.grad, 1e9)
    assert_allclose(units * step.p, -np.linalg.solve(known.hessian, known.grad), atol=1e-9)


@each_solver
def test_degenerate_and_bad_input(solver):
    def solve(hessian, grad, radius):
        return solve_subproblem(
            np.array(hessian, float), np.array(grad, float), radius, solver=solver
        )

    nothing = solve(np.zeros((2, 2)), [0, 0], 1.0)
    assert nothing.success and nothing.value == 0 and not np.any(nothing.p)
    linear = solve(np.zeros((2, 2)), [3, 4], 1.0)
    assert_allclose([*linear.p, linear.value, linear.multiplier], [-0.6, -0.8, -5, 5], 1e-13)
    for bad in (np.nan, np.inf):
        for step in (solve([[1, bad], [bad, 1]], [1, 1], 1.0), solve(np.eye(2), [bad, 1], 1.0)):
            assert step.status == Status.NONFINITE
            assert np.linalg.norm(step.p) <= 1 and np.isfinite(step.value)
    pinned = solve(np.eye(2), [1, 1], 0.0)
    assert pinned.success and not np.any(pinned.p)
    assert_allclose(solve(np.diag([1, 2]), [1, 1], np.inf).p, [-1, -0.5], 1e-13)
    assert solve(np.diag([1, -2]), [1, 1], np.inf).status == Status.UNBOUNDED


@pytest.mark.parametrize("kind", [trjax.MoreSorensen, trjax.GLTR, trjax.Steihaug])
def test_iteration_limit_of_one(kind):
    known = known_subproblem(np.random.default_rng(4), 5, "convex")
    radius = 0.99 * np.linalg.norm(np.linalg.solve(known.hessian, known.grad))
    step = solve_subproblem(known.hessian, known.grad, radius, solver=kind(max_steps=1))
    assert step.status == Status.MAX_STEPS and step.stats.iterations <= 3
    assert np.linalg.norm(step.p) <= radius * (1 + 1e-14)
    assert step.value <= cauchy_value(known.hessian, known.grad, radius) * (1 - 1e-12)


@each_solver
def test_bad_lanes_leave_the_others_alone(solver):
    known = known_subproblem(np.random.default_rng(5), 5, "indefinite")
    hessians = np.stack([known.hessian, np.nan * known.hessian, known.hessian])
    batch = jax.vmap(lambda h, r: solve_subproblem(h, known.grad, r, solver=solver))(
        hessians, jnp.array([known.radius, 1, -1])
    )
    alone = solve_subproblem(known.hessian, known.grad, float(known.radius), solver=solver)
    assert list(batch.status) == [Status.CONVERGED, Status.NONFINITE, Status.INVALID_INPUT]
    assert_allclose(batch.p[0], alone.p, atol=1e-12)
    assert np.isfinite(batch.p).all()
    assert "1 NONFINITE" in batch.message


def test_portable_reduction_is_a_similarity():
    matrix = known_subproblem(np.random.default_rng(6), 7, "repeated").hessian
    matrix[0, 1:] = matrix[1:, 0] = 0
    reduction = portable_reduction(jnp.asarray(matrix))
    q = jax.vmap(reduction.rotate, out_axes=1)(jnp.eye(7))
    off = np.diag(reduction.off_diagonal, 1)
    assert_allclose(q.T @ q, np.eye(7), atol=1e-14)
    assert_allclose(q.T @ matrix @ q, np.diag(reduction.diagonal) + off + off.T, atol=1e-13)

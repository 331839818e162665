"""The published examples, large hard cases, CG-PC, and the line-search rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import trjax
from tests.loop.test_minimize import one_of
from tests.problems import cauchy_value, double_well, known_subproblem, model_value, rosenbrock
from trjax import Status, minimize, solve_subproblem

pytestmark = pytest.mark.slow

ERWAY_GILL = np.diag([1.0, -2.0])


@pytest.mark.parametrize(
    ("hessian", "solver"),
    [
        (ERWAY_GILL, trjax.MoreSorensen()),
        (ERWAY_GILL, trjax.GLTR()),
        pytest.param(ERWAY_GILL, trjax.IPSSM(), marks=pytest.mark.quick),
        (trjax.LowRank(1.0, [[0.0], [1.0]], [-3.0]), trjax.LowRankExact()),
    ],
)
def test_erway_and_gills_examples(hessian, solver):
    easy = solve_subproblem(hessian, np.array([2.0, 4.0]), 4.0, solver=solver)
    assert easy.success and not easy.hard_case
    assert_allclose([easy.multiplier, easy.value], [3.00787386, -32.4995098], 3e-9)
    assert_allclose(easy.p, [-0.4990177, -3.9687506], atol=1e-7)
    hard = solve_subproblem(hessian, np.array([2.0, 0.0]), 4.0, solver=solver)
    assert hard.success and hard.hard_case
    assert_allclose([hard.value, hard.p[0]], [-50 / 3, -2 / 3], 1e-10)


@pytest.mark.parametrize("solver", [trjax.Steihaug(), trjax.Dogleg(), trjax.CGPC()], ids=repr)
def test_those_examples_with_solvers_that_cannot_be_exact_there(solver):
    for grad in np.array([[2.0, 4.0], [2.0, 0.0]]):
        step = solve_subproblem(ERWAY_GILL, grad, 4.0, solver=solver)
        assert np.linalg.norm(step.p) <= 4 * (1 + 1e-15)
        assert model_value(ERWAY_GILL, grad, step.p) <= cauchy_value(ERWAY_GILL, grad, 4.0) + 1e-12
        assert step.status == (Status.INVALID_INPUT if isinstance(solver, trjax.CGPC) else 0)


def test_ipssm_on_large_hard_cases():
    rng = np.random.default_rng(0)
    for case in ("hard", "nearly hard", "repeated hard", "no gradient", "interior"):
        known = known_subproblem(rng, 300, case)
        operator = jax.tree_util.Partial(jnp.matmul, known.hessian)
        step = solve_subproblem(operator, known.grad, known.radius, solver=trjax.IPSSM())
        assert step.success and np.linalg.norm(step.p) <= known.radius * (1 + 1e-14), case
        assert_allclose(model_value(known.hessian, known.grad, step.p), known.value, 1e-9)


def test_ipssm_carries_its_eigenvector_between_steps():
    curvatures = jnp.linspace(-1, 3, 100).at[0].set(-2)

    def fun(x):
        return jnp.sum(curvatures * x**2 + 1e-3 * x + 1e-6 * x**4)

    method = trjax.Newton(trjax.IPSSM(rtol=1e-3))
    sol = minimize(fun, jnp.zeros(100), method=method, max_steps=3, radius=1.0)
    assert abs(sol.state.warm.eigenvector[0][0]) > 0.999
    # The steps along it have lengths 1, 8 and 64, so the last starts with a slope of 4 × 9.
    assert_allclose(sol.state.warm.multiplier, 4 + 36 / 64, 0.01)


def congruential(size, factor, modulus):
    values = [13846]
    while len(values) < size:
        values.append((factor * values[-1] + 13846) % modulus)
    return np.array(values, float)


def hes_example(number):
    """H and c in the basis of singular vectors, which changes neither λ nor q."""
    n = 1000 if number == 1 else 10_000
    k = np.arange(1, n + 1)
    sigma = np.cos(k * np.pi / (n + 1)) + 1 if number == 1 else np.exp(-k / 1000)
    u, b = congruential(2 * n, 31416, 46261), congruential(2 * n, 45278, 46219)
    rotated = b - 2 * u * (u @ b) / (u @ u)
    return jax.tree_util.Partial(jnp.multiply, sigma**2), -sigma * rotated[:n]


@pytest.mark.parametrize("solver", [trjax.CGPC(), trjax.GLTR(), trjax.IPSSM()], ids=repr)
def test_hes_examples(solver):
    for number, radius, multiplier, value in [
        (1, 1e4, 98.02654454, -9943149252.96),
        (1, 1e6, 0.04179566056, -286378727293),
        (1, 1e7, 9.532640702e-5, -330825665507),
        (2, 1e6, 0.269898558, -395961055835),
    ]:
        step = solve_subproblem(*hes_example(number), radius, solver=solver)
        assert step.success
        assert_allclose(step.value, value, 1e-11)
        assert_allclose(step.multiplier, multiplier, 1e-6)


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-10), ("float32", 1e-4)])
def test_cgpc_on_convex_problems_at_every_scale(dtype, tol):
    rng = np.random.default_rng(1)
    for case in ("interior", "convex", "singular inside", "singular outside"):
        for model, length in [(1, 1), (1e12, 1e6), (1e12, 1e-6), (1e-12, 1e6), (1e-12, 1e-6)]:
            known = known_subproblem(rng, 12, case)
            hessian, grad = model * known.hessian, model * length * known.grad
            step = solve_subproblem(
                hessian.astype(dtype),
                grad.astype(dtype),
                length * known.radius,
                solver=trjax.CGPC(),
            )
            assert step.success, (case, model, length)
            assert_allclose(
                model_value(known.hessian, known.grad, step.p / length), known.value, tol
            )


def test_cgpc_with_no_curvature_or_bad_input():
    def solve(hessian, grad):
        return solve_subproblem(np.array(hessian), np.array(grad), 1.0, solver=trjax.CGPC())

    flat = solve(np.zeros((2, 2)), [3.0, 4.0])
    assert flat.success
    assert_allclose(flat.p, [-0.6, -0.8])
    assert solve(np.zeros((2, 2)), [0.0, 0.0]).success
    broken = solve([[1, np.nan], [np.nan, 1]], [1.0, 1.0])
    assert broken.status == Status.NONFINITE and np.isfinite(broken.p).all()


@pytest.mark.parametrize("solver", [trjax.CGPC(), trjax.IPSSM()], ids=repr)
def test_inside_newton(solver):
    for fun, x0, answer in [(rosenbrock, [-1.2, 1.0], [1, 1]), (double_well, [1.0, 0.0], [0, 1])]:
        sol = minimize(fun, x0, method=trjax.Newton(solver))
        assert sol.success
        assert_allclose(np.abs(sol.x), answer, atol=1e-12)


@pytest.mark.parametrize(
    ("solver", "vectors"),
    [(trjax.Steihaug(), 10), (trjax.CGPC(), 12), (trjax.IPSSM(), 40)],
    ids=repr,
)
def test_memory_is_as_documented(solver, vectors):
    n = 10**6
    solve = jax.jit(lambda d, g: solve_subproblem(lambda v: d * v, g, 1.0, solver=solver).p)
    shape = jax.ShapeDtypeStruct((n,), jnp.float64)
    assert (
        solve.lower(shape, shape).compile().memory_analysis().temp_size_in_bytes < vectors * 8 * n
    )


@pytest.mark.parametrize(
    "method",
    [trjax.Newton(), trjax.Newton(trjax.Steihaug()), trjax.LBFGS(), trjax.LSR1(), trjax.BFGS()],
    ids=repr,
)
def test_line_search_rule(method):
    sol = minimize(rosenbrock, np.array([-1.2, 1, -1.2]), method=method, line_search=True)
    assert sol.success and sol.stats.value_evals > sol.stats.steps + 1
    assert_allclose(sol.x, 1, 1e-11)


def test_line_search_meets_the_wolfe_conditions_and_sets_the_radius():
    # With a convex model, Q⁻ is the tangent.
    for radius in (1e-3, 1.0, 1e3):
        sol = minimize(one_of, 30.0, 1, radius=radius, max_steps=1, line_search=True)
        step, slope = sol.x - 30, 1 - 1 / 30
        assert sol.value <= 30 - np.log(30) + 1e-4 * slope * step
        assert abs(sol.grad) <= 0.9 * slope
        assert_allclose(sol.state.radius, abs(step))


def test_line_search_on_hard_objectives():
    for which, x0, status in [
        (4, 0.3, Status.STALLED),
        (7, 1.0, Status.STALLED),
        (9, 0.0, Status.UNBOUNDED),
    ]:
        sol = minimize(one_of, x0, which, radius=1.0, max_steps=200, line_search=True)
        assert sol.status == status and np.isfinite(sol.value)

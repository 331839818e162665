"""`LowRankExact` against the optimality conditions, which NumPy checks on the dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import trjax
from tests.problems import cauchy_value, model_value
from trjax import LowRank, Status, solve_subproblem

pytestmark = pytest.mark.slow

CASES = ("interior", "easy", "hard", "nearly hard", "no gradient")
FACTORS = ("independent", "dependent", "nearly dependent", "zero")


def dense(matrix, n):
    weights = np.diag(matrix.weights) if np.ndim(matrix.weights) == 1 else matrix.weights
    return matrix.diagonal * np.eye(n) + matrix.factors @ weights @ matrix.factors.T


def known_problem(rng, n, k, case, factors, diagonal, norm):
    """A problem and its optimal value, from the generalised eigenvectors of H and M."""
    v = rng.standard_normal((n, k))
    v[:, -1] = {
        "independent": v[:, -1],
        "dependent": v[:, 0] - v[:, 1],
        "nearly dependent": v[:, 0] + 10 ** rng.uniform(-12, -3) * v[:, -1],
        "zero": 0,
    }[factors]
    weights = rng.standard_normal((k, k))
    weights = weights @ weights.T if case == "interior" else weights + weights.T - 3 * np.eye(k)
    units = 10 ** rng.uniform(-1, 1, n)
    d = {"scalar": 0.7, "general": 10 ** rng.uniform(-2, 1, n), "proportional": 0.7 * units}
    hessian = LowRank(d[diagonal], v, weights)
    metric = {
        None: None,
        "diagonal": units,
        "low rank": LowRank(units, rng.standard_normal((n, 2)), np.array([3.0, 0.1])),
    }[norm]
    m = np.eye(n) if norm is None else np.diag(units) if norm == "diagonal" else dense(metric, n)
    h = dense(hessian, n)
    values, vectors = scipy.linalg.eigh(h, m)
    excess = {"easy": 10 ** rng.uniform(-2, 2), "nearly hard": 10 ** rng.uniform(-13, -4)}
    multiplier = max(-values[0], 0) * (1 + excess.get(case, 0))
    y = np.eye(n)[0] if case == "no gradient" else rng.standard_normal(n)
    grad = -m @ vectors @ ((values + multiplier) * y)
    radius = np.linalg.norm(y) * (1 if multiplier else 2)
    return hessian, grad, radius, metric, h, m, model_value(h, grad, vectors @ y)


@pytest.mark.parametrize(
    ("n", "diagonal", "norm"),
    [
        pytest.param(30, "scalar", None, marks=pytest.mark.quick),
        pytest.param(30, "general", None, marks=pytest.mark.quick),
        (3, "general", None),
        (3, "scalar", None),
        (30, "general", "diagonal"),
        (30, "proportional", "diagonal"),
        (30, "general", "low rank"),
        (30, "proportional", "low rank"),
    ],
)
def test_known_solutions(n, diagonal, norm):
    rng = np.random.default_rng(n)
    for case in CASES:
        for factors in FACTORS * 5:
            hessian, grad, radius, metric, h, m, best = known_problem(
                rng, n, 4, case, factors, diagonal, norm
            )
            step = solve_subproblem(hessian, grad, radius, norm=metric)
            assert step.success, (case, factors)
            assert step.p @ m @ step.p <= radius**2 * (1 + 1e-12)
            assert_allclose([model_value(h, grad, step.p), step.value], best, 1e-9)


@pytest.mark.parametrize("diagonal", ["scalar", "general"])
def test_float32_at_every_scale(diagonal):
    rng = np.random.default_rng(0)
    for case in CASES:
        for model, length in [(1, 1), (1e12, 1e6), (1e12, 1e-6), (1e-12, 1e6), (1e-12, 1e-6)]:
            hessian, grad, radius, _, h, _, best = known_problem(
                rng, 30, 4, case, "dependent", diagonal, None
            )
            scaled = LowRank(model * hessian.diagonal, hessian.factors, model * hessian.weights)
            scaled, g = jax.tree.map(np.float32, (scaled, model * length * grad))
            step = solve_subproblem(scaled, g, length * radius)
            assert step.success and step.p.dtype == "float32", (case, model, length)
            assert_allclose(model_value(h, grad, step.p / length), best, 1e-4)


@pytest.mark.parametrize("diagonal", ["scalar", "general"])
def test_the_papers_tolerances_keep_its_guarantee(diagonal):
    rng = np.random.default_rng(1)
    solver, saved = trjax.LowRankExact(easy_tol=0.1, hard_tol=0.2), 0
    for case in CASES * 10:
        hessian, grad, radius, _, h, _, best = known_problem(
            rng, 30, 4, case, "zero", diagonal, None
        )
        step = solve_subproblem(hessian, grad, radius, solver=solver)
        assert step.success and np.linalg.norm(step.p) <= radius * (1 + 1e-14)
        assert model_value(h, grad, step.p) <= 0.8 * best
        saved += solve_subproblem(hessian, grad, radius).stats.iterations - step.stats.iterations
    assert saved > 0


def test_erway_and_gills_hard_example():
    hessian = LowRank([1.0, 3.0], [[0.0], [1.0]], [-5.0])
    step = solve_subproblem(hessian, [2.0, 0.0], 4.0)
    assert step.success and step.hard_case
    assert_allclose([step.value, step.multiplier], [-50 / 3, 2], 1e-12)


def test_no_factors_and_a_pytree_gradient():
    hessian = LowRank(np.array([15.0, 5.0]), np.zeros((2, 0)), np.zeros(0))
    step = solve_subproblem(hessian, {"a": 12.8, "b": -3.6}, 1.0)
    assert_allclose([step.p["a"], step.p["b"], step.multiplier], [-0.8, 0.6, 1], 1e-12)


@pytest.mark.parametrize("solver", [trjax.MoreSorensen(), trjax.GLTR()], ids=repr)
def test_other_solvers_take_low_rank_hessians_and_norms(solver):
    hessian, grad, radius, metric, _, _, best = known_problem(
        np.random.default_rng(2), 8, 3, "hard", "zero", "general", "low rank"
    )
    step = solve_subproblem(hessian, grad, radius, norm=metric, solver=solver)
    assert_allclose(step.value, best, 1e-10)


def test_bad_lanes():
    v, weights, grad = np.ones((3, 1)), np.array([-1.0]), np.array([1.0, 2.0, 0.0])
    diagonals = np.array([[1, 2, 3], [1, 0, 3], [1, -2, 3], [1, np.nan, 3]])
    steps = jax.vmap(lambda d: solve_subproblem(LowRank(d, v, weights), grad, 1.0))(diagonals)
    assert list(steps.status) == [0, Status.INVALID_INPUT, Status.INVALID_INPUT, Status.NONFINITE]
    assert (np.linalg.norm(steps.p, axis=1) <= 1 + 1e-14).all()
    for d, value in zip(diagonals[:3], steps.value, strict=False):
        assert value <= cauchy_value(np.diag(d) - 1, grad, 1.0) + 1e-14


def test_memory_is_linear():
    n, k = 100_000, 5
    solve = jax.jit(lambda d, v, g: solve_subproblem(LowRank(d, v, -jnp.ones(k)), g, 1.0).p)
    shapes = [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in [(n,), (n, k), (n,)]]
    temporary = solve.lower(*shapes).compile().memory_analysis().temp_size_in_bytes
    assert temporary < (3 * k + 20) * 8 * n


def test_derivatives_of_every_field():
    hessian, grad, radius, metric, *_ = known_problem(
        np.random.default_rng(3), 6, 3, "easy", "dependent", "general", "low rank"
    )

    @jax.jit
    def outputs(hessian, grad, radius, metric):
        step = solve_subproblem(hessian, grad, radius, norm=metric)
        return step.p, step.value, step.multiplier

    check_grads(outputs, (hessian, grad, radius, metric), order=1, eps=1e-6, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("hessian", "words"),
    [
        (LowRank(1.0, np.ones((2, 3)), np.ones(3)), r"`factors` of shape \(n, k\)"),
        (LowRank(1.0, np.ones((3, 2)), np.ones(3)), r"They have \(\), \(3, 2\) and \(3,\)"),
        (np.eye(3), "needs a `trjax.LowRank` Hessian"),
    ],
)
def test_misuse(hessian, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve_subproblem(hessian, np.ones(3), 1.0, solver=trjax.LowRankExact())


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("is_uniform", [True, False])
def test_a_large_step_from_the_gram_matrix_is_kept_only_if_it_is_the_solution(
    dtype, is_uniform, monkeypatch
):
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    rng, size, eps = np.random.default_rng(0), 9000, float(np.finfo(dtype).eps)
    diagonal = np.array(1.0) if is_uniform else np.append(np.ones(4500), rng.uniform(1, 2, 4500))
    # The factors lie where D is 1, so the least eigenvalue is 1 + the least weight.
    basis = np.pad(np.linalg.qr(rng.normal(size=(4500, 3)))[0], ((0, 4500), (0, 0)))
    p = rng.normal(size=size) / size**0.5 + basis[:, 0]

    def solve(factors, weights, multiplier):
        factors, weights = (np.asarray(a, dtype).astype(float) for a in (factors, weights))
        image = diagonal * p + factors @ (weights * (p @ factors))
        grad = -image - multiplier * p
        hessian = trjax.LowRank(*(a.astype(dtype) for a in (diagonal, factors, weights)))
        step = trjax.solve_subproblem(hessian, grad.astype(dtype), float(np.linalg.norm(p)))
        assert step.success and step.value == pytest.approx(p @ (grad + image / 2), rel=eps**0.5)
        return step

    step = solve(basis, [-3, 2, 5], 6.0)
    assert step.stats.hvp_evals == 1
    np.testing.assert_allclose(step.p, p, atol=100 * eps)
    hard = solve(basis, [-3, 2, 5], 2.0)
    assert hard.stats.hvp_evals > 1 and hard.multiplier == pytest.approx(2, rel=eps**0.5)
    parallel = basis @ np.array([[1, 1, 0], [0, eps**0.6, 0], [0, 0, 1]])
    step = solve(parallel, [eps**-0.25, -(eps**-0.25), 1], 1.0)
    np.testing.assert_allclose(step.p, p, atol=eps**0.625)

"""`PenaltyExact` against high-precision arithmetic, and subproblems with linear equalities."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import trjax
from tests.problems import known_subproblem, model_value
from trjax import LowRank, Penalty, Status, solve_subproblem

pytestmark = pytest.mark.slow


def precise_step(b, j, c, mu, g, radius):
    """The step and its multiplier in 60 digits, by bisection in an eigenbasis."""
    with mpmath.workdps(60):
        b, j, c, g = (mpmath.matrix(np.asarray(a).tolist()) for a in (b, j, c, g))
        values, vectors = mpmath.eigsy((b + b.T) / 2 + j.T * j / mu)
        pull = vectors.T * (g + j.T * c / mu)

        def step(shift):
            return mpmath.matrix([-p / (v + shift) for p, v in zip(pull, values, strict=True)])

        low = max(-values[0], 0)
        high = low + mpmath.norm(pull) / radius
        for _ in range(200):
            middle = (low + high) / 2
            low, high = (middle, high) if mpmath.norm(step(middle)) > radius else (low, middle)
        return np.array((vectors * step(high)).tolist(), float)[:, 0], float(high)


@pytest.mark.quick
def test_the_papers_example():
    penalty = Penalty([[-0.5, 1.5], [1.5, -0.5]], [[0.5, 1]], [1], 1e-2)
    step = solve_subproblem(penalty, [-3, 2], 1)
    assert_allclose([step.multiplier, *step.p], [9.53756801, 0.12107586, -0.99264326], 1e-7)
    plain = solve_subproblem(penalty, [-3, 2], 1, solver=trjax.GLTR())
    assert_allclose(plain.value, step.value, 1e-12)


@pytest.mark.parametrize("mu", [1e-2, 1e-9, 1e-16])
@pytest.mark.parametrize("repeated", [False, True])
def test_against_high_precision(mu, repeated):
    rng = np.random.default_rng(0)
    for definite, size, radius in [(0, 1e3 * mu, 2), (1, 1e3 * mu, 99), (0, 0.1, 2), (0, 1, 0.01)]:
        b, j, g = rng.standard_normal((6, 6)), rng.standard_normal((3, 6)), rng.standard_normal(6)
        b, c = b @ b.T + np.eye(6) if definite else b + b.T, min(size, 1) * rng.standard_normal(3)
        if repeated:
            j[2], c[2] = 2 * j[0], 2 * c[0]
        step = solve_subproblem(Penalty(b, j, c, mu), g, float(radius))
        p, multiplier = precise_step(b, j, c, mu, g, radius)
        assert step.success and step.stats.iterations <= 5
        assert_allclose(step.p, p, atol=1e-12 * np.linalg.norm(p))
        assert_allclose(step.multiplier, multiplier, 1e-9, 1e-12)


@pytest.mark.parametrize("case", ["hard", "repeated hard", "no gradient", "singular inside"])
def test_degenerate_cases_in_the_null_space(case):
    rng = np.random.default_rng(1)
    known, basis = known_subproblem(rng, 4, case), np.linalg.qr(rng.standard_normal((6, 6)))[0]
    b = basis @ scipy.linalg.block_diag(known.hessian, -3 * np.eye(2)) @ basis.T
    j = rng.standard_normal((3, 2)) @ basis[:, 4:].T
    step = solve_subproblem(
        Penalty(b, j, np.zeros(3), 1e-16), basis[:, :4] @ known.grad, known.radius
    )
    assert step.success and step.hard_case == (case != "singular inside")
    assert_allclose([step.value, step.multiplier], [known.value, known.multiplier], 1e-12, 1e-13)


def test_bad_lanes_and_float32():
    def solve(mu, entry):
        penalty = Penalty(
            jnp.eye(2, dtype="float32"),
            jnp.ones((1, 2), "float32") * entry,
            jnp.ones(1, "float32"),
            mu,
        )
        return solve_subproblem(penalty, jnp.array([1, 0], "float32"), 9.0)

    step = jax.vmap(solve)(*jnp.array([[1e-12, -1, 1], [1, 1, np.nan]], "float32"))
    assert list(step.status) == [0, Status.INVALID_INPUT, Status.NONFINITE]
    assert step.p.dtype == "float32" and np.isfinite(step.p).all()
    assert_allclose(step.p[0], [-1, 0], atol=1e-6)


@pytest.mark.parametrize("form", ["dense", "product", "uniform", "low rank", "penalty"])
def test_linear_equalities(form):
    rng = np.random.default_rng(2)
    diagonal = 0.5 if form == "uniform" else rng.uniform(0.1, 2, 9)
    v, weights, a = rng.standard_normal((9, 2)), np.array([1.0, -2.0]), rng.standard_normal((3, 9))
    a[2] = a[0] - a[1]
    matrix, null = diagonal * np.eye(9) + v * weights @ v.T, scipy.linalg.null_space(a)
    norm = None if form == "uniform" else rng.uniform(1, 3, 9)
    metric = np.eye(9) if norm is None else np.diag(norm)
    hessian = {
        "dense": matrix,
        "product": jax.tree_util.Partial(jnp.matmul, matrix),
        "penalty": Penalty(matrix - np.outer(v[:, 0], v[:, 0]), v[:, :1].T, np.zeros(1), 1.0),
    }.get(form, LowRank(diagonal, v, weights))
    for grad in (rng.standard_normal(9), a[0]):
        step = solve_subproblem(hessian, grad, 2.0, norm=norm, equality=a)
        reduced = solve_subproblem(
            null.T @ matrix @ null, null.T @ grad, 2.0, norm=null.T @ metric @ null
        )
        assert step.success
        assert_allclose(a @ step.p, 0, atol=1e-13)
        assert_allclose([step.value, model_value(matrix, grad, step.p)], reduced.value, 1e-10)


def test_misuse():
    with pytest.raises(ValueError, match="`mu` must be positive"):
        solve_subproblem(Penalty(np.eye(2), np.ones((1, 2)), [0.0], 0.0), np.ones(2), 1.0)
    with pytest.raises(ValueError, match=r"must have shape \(k, 2\)"):
        solve_subproblem(Penalty(np.eye(2), np.ones((2, 1)), [0.0], 1.0), np.ones(2), 1.0)
    with pytest.raises(TypeError, match="needs a `trjax.Penalty`"):
        solve_subproblem(np.eye(2), np.ones(2), 1.0, solver=trjax.PenaltyExact())


@pytest.mark.parametrize("case", ["hard", "no gradient"])
def test_the_published_iteration(case):
    solver = trjax.PenaltyExact(rtol=0.01, as_published=True)
    rng = np.random.default_rng(3)
    for mu in (1e-2, 1e-16):
        known, basis = known_subproblem(rng, 4, case), np.linalg.qr(rng.standard_normal((6, 6)))[0]
        b = basis @ scipy.linalg.block_diag(known.hessian, np.eye(2)) @ basis.T
        penalty = Penalty(b, 99 * basis[:, 4:].T, np.zeros(2), mu)
        step = solve_subproblem(penalty, basis[:, :4] @ known.grad, known.radius, solver=solver)
        assert step.success and step.stats.iterations < 20  # What the paper calls a failure.
        assert_allclose(step.value, known.value, 0.02)


def test_a_quadratic_penalty_keeps_the_objective_apart_from_a_large_violation():
    """Summed with the penalty's, the first gradient would keep two digits of the objective's."""
    target, row = np.array([0.3, -0.7, 1.1]), np.array([0.6, 1.0, -0.9])
    sol = trjax.minimize(
        lambda x: jnp.sum((x - target) ** 2),
        np.zeros(3),
        equality=lambda x: row @ x - 1,
        method=trjax.QuadraticPenalty(mu=1e-14),
        radius=100.0,
        max_steps=1,
        gtol=1e-9,
    )
    assert_allclose(sol.x, target + (1 - row @ target) / (row @ row) * row, atol=1e-10)

"""Preconditioners, and sparse Hessians from coloured products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

import trjax
from tests.problems import known_subproblem, model_value
from trjax import DiagonalPreconditioner, IncompleteCholesky, minimize, solve_subproblem
from trjax._linalg.sparse.pattern import as_pattern
from trjax._operators.base import Dense

pytestmark = pytest.mark.slow

UNITS = np.logspace(-2, 2, 40)


def badly_scaled(case):
    known = known_subproblem(np.random.default_rng(0), 40, case)
    return known, UNITS[:, None] * known.hessian * UNITS, UNITS * known.grad


def grid_laplacian(side):
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    return scipy.sparse.kronsum(line, line).toarray()


def inverse_matrix(preconditioner, matrix, shift=0.0):
    like = jnp.zeros(len(matrix))
    gathered, products = preconditioner.gather(Dense(jnp.asarray(matrix)), like)
    return jax.vmap(preconditioner.inverse(gathered, shift))(jnp.eye(len(matrix))), products


@pytest.mark.parametrize("kind", [trjax.Steihaug, trjax.GLTR, trjax.IPSSM])
@pytest.mark.parametrize(
    "preconditioner",
    [lambda v: v / UNITS**2, DiagonalPreconditioner(), IncompleteCholesky()],
    ids=["function", "diagonal", "Cholesky"],
)
def test_an_ill_conditioned_newton_step(kind, preconditioner):
    _, hessian, grad = badly_scaled("interior")
    step = solve_subproblem(hessian, grad, 1e6, solver=kind(preconditioner=preconditioner))
    assert step.success and not step.on_boundary
    assert_allclose(UNITS * step.p, -UNITS * np.linalg.solve(hessian, grad), atol=1e-6)
    assert step.stats.iterations <= (3 if isinstance(preconditioner, IncompleteCholesky) else 80)


@pytest.mark.quick
def test_the_preconditioner_is_the_norm_of_gltr_and_steihaug():
    given = DiagonalPreconditioner(UNITS**2)
    for case in ("indefinite", "hard"):
        known, hessian, grad = badly_scaled(case)
        exact = solve_subproblem(
            hessian, grad, known.radius, solver=trjax.GLTR(preconditioner=given)
        )
        assert exact.success
        assert_allclose([exact.value, exact.multiplier], [known.value, known.multiplier], 1e-9)
        assert_allclose(np.linalg.norm(UNITS * exact.p), known.radius, 1e-13)
    rough = solve_subproblem(
        hessian, grad, known.radius, solver=trjax.Steihaug(preconditioner=given)
    )
    plain = solve_subproblem(known.hessian, known.grad, known.radius, solver=trjax.Steihaug())
    assert_allclose(UNITS * rough.p, plain.p, atol=1e-10)


@pytest.mark.parametrize("norm", [None, np.linspace(1, 9, 40)], ids=["ball", "ellipsoid"])
def test_the_preconditioner_leaves_ipssms_region_alone(norm):
    _, hessian, grad = badly_scaled("indefinite")
    solver = trjax.IPSSM(preconditioner=DiagonalPreconditioner())
    step = solve_subproblem(hessian, grad, 3.0, solver=solver, norm=norm)
    assert step.success
    assert_allclose(
        model_value(hessian, grad, step.p),
        solve_subproblem(hessian, grad, 3.0, norm=norm).value,
        1e-10,
    )


def test_incomplete_factor_matches_the_matrix_on_its_pattern():
    matrix = grid_laplacian(5)
    matrix[-1, :-1] = matrix[:-1, -1] = 0.01
    inverse, products = inverse_matrix(IncompleteCholesky(sparsity=matrix), matrix)
    approximation = np.linalg.inv(inverse)
    assert_allclose(approximation[matrix != 0], matrix[matrix != 0], atol=1e-12)
    assert not np.allclose(approximation, matrix) and products <= 9


@pytest.mark.parametrize("option", ["sparsity", "bandwidth"])
def test_an_indefinite_matrix_gets_lin_and_mores_shift(option):
    matrix = np.diag(np.full(40, 1.5)) - np.eye(40, k=1) - np.eye(40, k=-1)
    pattern = {"sparsity": {"sparsity": matrix}, "bandwidth": {"bandwidth": 3}}[option]
    inverse, _ = inverse_matrix(IncompleteCholesky(**pattern), matrix)
    lengths = np.diag(np.linalg.norm(matrix, axis=0))
    alpha = next(
        a for a in 1e-3 * 2.0 ** np.arange(20) if np.linalg.eigvalsh(matrix + a * lengths)[0] > 0
    )
    assert_allclose(np.linalg.inv(inverse), matrix + alpha * lengths, atol=1e-11)
    shifted, _ = inverse_matrix(IncompleteCholesky(**pattern), matrix, 1.0)
    assert_allclose(np.linalg.inv(shifted), matrix + np.eye(40), atol=1e-12)


def test_diagonals_from_products():
    matrix = UNITS[:36, None] * (grid_laplacian(6) + 10 * np.eye(36)) * UNITS[:36]
    exact, products = inverse_matrix(DiagonalPreconditioner(sparsity=matrix), matrix)
    assert_allclose(exact, np.diag(1 / np.diag(matrix)))
    assert products <= 8
    estimate, products = inverse_matrix(DiagonalPreconditioner(probes=30), matrix)
    assert_allclose(estimate, exact, 0.3)
    assert products == 30


def test_every_spelling_of_a_pattern():
    matrix = grid_laplacian(3)
    spellings = [
        np.tril(matrix) != 0,
        scipy.sparse.csr_array(matrix),
        sparse.BCOO.fromdense(matrix, nse=40),
        sparse.BCSR.fromdense(matrix),
    ]
    assert {as_pattern(spelling, None) for spelling in spellings} == {as_pattern(matrix, None)}


def test_sparse_hessians_under_jit_and_vmap():
    matrix, grad = grid_laplacian(8), np.ones(64)
    stored = sparse.BCOO.fromdense(matrix)

    def solve(factor, preconditioner):
        hessian = sparse.BCOO((factor * stored.data, indices), shape=stored.shape)
        return solve_subproblem(
            hessian, grad, 1e3, solver=trjax.Steihaug(preconditioner=preconditioner)
        )

    indices = stored.indices
    steps = jax.jit(jax.vmap(lambda factor: solve(factor, IncompleteCholesky())))(
        jnp.array([1.0, 2])
    )
    assert_allclose(steps.p * np.array([[-1], [-2]]), 2 * [np.linalg.solve(matrix, grad)], 1e-10)
    jacobi = solve(1.0, DiagonalPreconditioner())
    assert jacobi.success and jacobi.stats.hvp_evals == jacobi.stats.iterations


def chain(x, stiffness):
    bends = x[:-2] - 2 * x[1:-1] + x[2:]
    return jnp.sum(stiffness * bends**2) + jnp.sum(jnp.cosh(x - jnp.linspace(0, 1, len(x))))


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(trjax.Newton(bandwidth=2), marks=pytest.mark.quick),
        trjax.Newton(trjax.GLTR(preconditioner=IncompleteCholesky()), bandwidth=2),
        trjax.Newton(trjax.IPSSM(preconditioner=IncompleteCholesky()), bandwidth=2),
        trjax.Newton(sparsity=scipy.sparse.diags([1.0] * 4, [0, 1, 2, 7], (500, 500))),
    ],
    ids=["default", "GLTR", "IPSSM", "sparsity"],
)
def test_newton_on_a_stiff_banded_problem(method):
    for scale in (1.0, 1e-3):
        sol = minimize(chain, jnp.cos(jnp.arange(500.0)), 1e8, method=method, scale=scale)
        assert sol.success and sol.stats.subproblem_iters < 60
        assert_allclose(sol.x, np.linspace(0, 1, 500), atol=1e-6)


@pytest.mark.parametrize(
    "bounds", [None, (None, np.append(np.full(299, 9.0), 0.5))], ids=["free", "box"]
)
def test_derivatives_use_the_preconditioner(bounds):
    def first_entry(theta):
        def fun(x):
            return jnp.sum(jnp.logspace(0, 10, 300) * (x - theta) ** 2)

        return minimize(fun, jnp.zeros(300), method=trjax.Newton(bandwidth=0), bounds=bounds).x[0]

    assert_allclose(jax.grad(first_entry)(1.0), 1, 1e-10)


def test_a_users_preconditioner_follows_scale_and_may_capture_tracers():
    def solve(theta):
        curvatures = theta * UNITS**3
        method = trjax.Newton(trjax.Steihaug(preconditioner=lambda v: {"x": v["x"] / curvatures}))
        sol = minimize(
            lambda p: jnp.sum(curvatures * (p["x"] - theta) ** 2),
            {"x": jnp.zeros(40)},
            method=method,
            scale={"x": UNITS[::-1] ** 0.25},
        )
        return sol.x["x"][0], sol.stats

    slope, stats = jax.grad(solve, has_aux=True)(2.0)
    assert_allclose(slope, 1, 1e-10)
    assert stats.subproblem_iters <= stats.steps


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: {"solver": trjax.GLTR(preconditioner=IncompleteCholesky())},
            "needs the Hessian's",
        ),
        (lambda: {"solver": trjax.GLTR(preconditioner="jacobi")}, "`preconditioner` must be"),
        (lambda: {"solver": trjax.GLTR(preconditioner=jnp.abs), "norm": 2.0}, "excludes `norm`"),
        (
            lambda: {"solver": trjax.IPSSM(preconditioner=IncompleteCholesky(sparsity=np.eye(2)))},
            "3 real",
        ),
        (lambda: trjax.Newton(bandwidth=1, sparsity=np.eye(3)), "not both"),
    ],
)
def test_misuse(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve_subproblem(lambda v: v, np.ones(3), 1.0, **make())

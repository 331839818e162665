"""The code that only an accelerator would get, run on the CPU against known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import trjax
from tests.linalg import test_sparse_cholesky as cholesky
from tests.problems import CASES, known_subproblem, rosenbrock
from tests.subproblem import test_preconditioners as preconditioners
from tests.subproblem import test_subproblem as subproblems
from trjax._linalg.dense.batched import upper_factor
from trjax._linalg.dense.jacobi import svd

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True, scope="module")
def as_on_an_accelerator():
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.lax, "platform_dependent", lambda *args, default, **_: default(*args))
        yield


@pytest.mark.parametrize("solver", [trjax.MoreSorensen(), trjax.GLTR()], ids=["dense", "GLTR"])
@pytest.mark.parametrize(("n", "dtype", "tol"), [(2, "float64", 1e-11), (11, "float32", 5e-5)])
def test_known_subproblems(solver, n, dtype, tol):
    subproblems.test_known_solutions_at_every_scale(solver, n, dtype, tol)


def test_a_batch_of_subproblems():
    known = [known_subproblem(np.random.default_rng(0), 7, case) for case in CASES]
    hessians, grads, radii, _, values = map(np.array, zip(*known, strict=True))
    steps = jax.vmap(trjax.solve_subproblem)(hessians, grads, radii)
    assert steps.success.all()
    assert_allclose(steps.value, values, 1e-11)


def test_lanczos_without_a_stored_basis():
    subproblems.test_gltr_without_a_stored_basis()


@pytest.mark.parametrize(("n", "width"), [(5, 1), (75, 2), (120, 20)])
def test_a_band_is_factored_exactly(n, width):
    root = np.tril(np.triu(np.random.default_rng(n).standard_normal((n, n)), -width))
    matrix = root @ root.T + np.eye(n)
    preconditioner = trjax.IncompleteCholesky(bandwidth=width)
    inverse, _ = preconditioners.inverse_matrix(preconditioner, matrix)
    assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-12)


def test_an_ill_conditioned_band_gets_no_shift():
    second = np.diff(np.eye(204), 2, axis=0)[:, 2:-2]
    beam = second.T @ second
    with jax.enable_x64(False):
        inverse, _ = preconditioners.inverse_matrix(trjax.IncompleteCholesky(bandwidth=2), beam)
    # A shift would cost four orders of magnitude, and float32 holds about one digit here.
    assert 0.3 < inverse.max() / np.linalg.inv(beam).max() < 3


def test_an_incomplete_factor():
    preconditioners.test_incomplete_factor_matches_the_matrix_on_its_pattern()


@pytest.mark.parametrize("option", ["sparsity", "bandwidth"])
def test_the_shift_of_an_indefinite_matrix(option):
    preconditioners.test_an_indefinite_matrix_gets_lin_and_mores_shift(option)


def test_a_large_solve():
    sol = trjax.minimize(rosenbrock, jnp.full(1200, 1.3))
    assert sol.success
    assert_allclose(sol.x, 1, 1e-10)


@pytest.mark.parametrize(
    "pattern", [{"bandwidth": 1}, {"sparsity": np.eye(80, k=9)}], ids=["band", "other"]
)
def test_a_preconditioned_batch_with_a_nan_lane(pattern):
    def solve(theta):
        def fun(x):
            return jnp.sum(jnp.exp(x) - theta * x)

        return trjax.minimize(fun, np.zeros(80, "float32"), method=trjax.Newton(**pattern))

    sol = jax.vmap(solve)(np.array([2, np.nan], "float32"))
    assert sol.status.tolist() == [trjax.Status.CONVERGED, trjax.Status.NONFINITE]
    assert_allclose(sol.x[0], np.log(2), 1e-5)


@pytest.mark.parametrize("shape", [(40, 35), (5, 37)])
def test_a_batch_of_singular_values_beyond_the_size_that_cuda_batches(shape):
    matrices = np.random.default_rng(0).normal(size=(16, *shape)) * np.logspace(0, 6, shape[1])
    matrices[0, 1] = matrices[0, 0]
    left, singular, right = jax.vmap(svd)(matrices)
    assert_allclose(left * singular[:, None, :] @ right, matrices, atol=1e-7)
    expected = np.linalg.svd(matrices, compute_uv=False)
    assert_allclose(np.sort(singular)[:, ::-1], expected, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("name", ["blocks", "arrow", "disconnected"])
def test_a_sparse_factor_by_levels(name):
    cholesky.test_it_solves_a_definite_system_and_reports_any_other(name)
    cholesky.test_the_selected_inverse_is_part_of_the_inverse(name)


def test_a_batch_of_sparse_factors_and_a_schur_complement():
    cholesky.test_in_a_float32_batch_a_bad_lane_leaves_the_others_alone()
    cholesky.test_leaves_are_eliminated_first_among_hubs_of_any_width(3)


def test_a_sparse_constrained_solve():
    target = np.linspace(1, 2, 301)
    sol = trjax.minimize(
        lambda x: jnp.sum((x - target) ** 2), target, equality=lambda x: jnp.diff(x**2)
    )
    assert sol.success
    assert_allclose(sol.x, 1.5, 1e-10)


def test_a_batch_of_tall_matrices_is_factored_by_blocks():
    matrices = np.random.default_rng(0).normal(size=(16, 2500, 9)) * np.logspace(0, 6, 9)
    expected = np.linalg.qr(matrices, mode="r")
    assert_allclose(abs(jax.vmap(upper_factor)(matrices)), abs(expected), 1e-7)

"""Sparse subproblems whose answers are known, from a chosen multiplier and step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental import sparse

import trjax
from trjax import Status, solve_subproblem
from trjax._linalg.sparse.products import product_with

pytestmark = pytest.mark.slow

SIZE = 120


def random_matrix(least):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.02)
    matrix += matrix.T
    return matrix + (least - np.linalg.eigvalsh(matrix)[0]) * np.eye(SIZE)


CASES = {
    "inside": (0.5, 0.0),
    "boundary": (0.5, 2.0),
    "indefinite": (-1.0, 1.5),
    "nearly hard": (-1.0, 1.0 + 1e-4),
    "hard": (-1.0, 1.0),
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_step_is_the_global_solution(case, dtype, scale):
    least, multiplier = CASES[case]
    matrix, p = random_matrix(least), np.random.default_rng(1).normal(size=SIZE)
    grad, radius = -matrix @ p - multiplier * p, np.linalg.norm(p) * (1 if multiplier else 10)
    given = scipy.sparse.csr_array(scale * matrix, dtype=dtype)
    step = solve_subproblem(given, (scale * grad).astype(dtype), float(radius))
    tolerance = 1e3 * float(np.finfo(dtype).eps)
    assert step.success and step.p.dtype == dtype and step.stats.hvp_evals < 5
    assert step.value / scale == pytest.approx(grad @ p + p @ matrix @ p / 2, rel=tolerance)
    assert step.multiplier / scale == pytest.approx(multiplier, abs=10 * tolerance)
    assert step.hard_case == (case == "hard") or (case, dtype) == ("nearly hard", "float32")


@pytest.mark.parametrize(
    "convert", [sparse.BCSR.fromdense, lambda m: sparse.BCOO.fromdense(m, nse=2000)]
)
def test_a_jax_matrix_and_a_diagonal_norm(convert):
    matrix, grad, norm = random_matrix(-1), np.ones(SIZE), np.linspace(1, 9, SIZE)
    step = solve_subproblem(convert(matrix), grad, 2.0, norm=norm, solver=trjax.MoreSorensen())
    assert step.success and step.stats.hvp_evals < 5
    np.testing.assert_allclose(step.p, solve_subproblem(matrix, grad, 2.0, norm=norm).p, atol=1e-9)


def test_a_long_chain_is_certified_by_its_factor():
    size = 20_000
    matrix = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size))
    step = solve_subproblem(matrix, -np.ones(size), np.inf, solver=trjax.MoreSorensen())
    places = np.arange(1, size + 1)
    assert step.success and step.stats.hvp_evals < 5
    np.testing.assert_allclose(step.p, places * (size + 1 - places) / 2, rtol=1e-5)


def test_a_small_negative_eigenvalue_and_bad_entries_never_pass():
    diagonal = np.append(np.geomspace(1, 1e12, SIZE - 1), -1e-3)
    grad = np.append(np.ones(SIZE - 1), 0)
    step = solve_subproblem(scipy.sparse.diags_array(diagonal), grad, 1e3)
    assert step.success and step.value < -500
    step = solve_subproblem(scipy.sparse.diags_array(diagonal * np.nan), grad, 1e3)
    assert step.status == Status.NONFINITE and np.all(np.isfinite(step.p))


def test_a_batch_of_values_is_differentiated_as_a_dense_one_is():
    matrix = sparse.BCOO.fromdense(random_matrix(-1))

    def loss(factor, form):
        hessian = sparse.BCOO((factor * matrix.data, matrix.indices), shape=matrix.shape)
        return jnp.sum(jnp.sin(solve_subproblem(form(hessian), np.ones(SIZE), 3.0).p))

    slopes = [
        jax.vmap(jax.grad(lambda factor, form=form: loss(factor, form)))(np.array([0.5, 2.0]))
        for form in (lambda m: m, lambda m: m.todense())
    ]
    np.testing.assert_allclose(*slopes, rtol=1e-7)


def large_case(kind, least, multiplier):
    """Copies of one block, so that the spectrum is known."""
    rng, copies = np.random.default_rng(2), 20
    matrix = scipy.sparse.block_diag([scipy.sparse.csr_array(random_matrix(least))] * copies, "csr")
    p = rng.normal(size=copies * SIZE)
    radius = np.linalg.norm(p) * (1 if multiplier else 10)
    grad = -matrix @ p - multiplier * p
    return matrix.astype(kind), grad.astype(kind), float(radius), grad @ p + p @ matrix @ p / 2


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("case", [*CASES, "dominant"])
def test_a_large_matrix_gets_lanczos_steps_first(case, dtype):
    least, multiplier = CASES.get(case, (-1.0, 30.0))
    matrix, grad, radius, value = large_case(dtype, least, multiplier)
    step, tolerance = solve_subproblem(matrix, grad, radius), 1e3 * float(np.finfo(dtype).eps)
    assert step.success and step.value == pytest.approx(value, rel=tolerance)
    assert step.multiplier == pytest.approx(multiplier, abs=10 * tolerance)
    assert step.stats.hvp_evals < (30 if case == "dominant" else 310)


def test_lanczos_steps_that_miss_a_negative_eigenvalue_are_not_taken_for_the_solution():
    diagonal, grad = np.append(np.ones(2999), -0.5), np.append(np.ones(2999), 0)
    step = solve_subproblem(scipy.sparse.diags_array(diagonal), grad, 50.0)
    assert step.success and step.hard_case and step.multiplier == pytest.approx(0.5)


@pytest.mark.parametrize("spread", [2, 40])
def test_a_product_adds_repeated_entries(spread):
    rng, size = np.random.default_rng(3), 40
    rows = rng.integers(size, size=300)
    columns = np.clip(rows + rng.integers(-spread, spread + 1, 300), 0, size - 1)
    values, v = rng.normal(size=300), rng.normal(size=size)
    expected = scipy.sparse.coo_array((values, (rows, columns)), (size, size)) @ v
    found = product_with(jnp.asarray(values), rows, columns, size)(jnp.asarray(v))
    np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize("margin", [0.1, -0.1])
def test_scaled_discs_certify_a_step_only_where_it_is_global(margin):
    """Two chains that don't touch, of which the gradient sees one. Neither is dominant."""
    rng, half = np.random.default_rng(0), 1500
    diagonal, beside = rng.normal(size=half), rng.choice([-1.0, 1], half - 1)
    chain = scipy.sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1])
    multiplier = 0.3 - scipy.linalg.eigvalsh_tridiagonal(diagonal, beside)[0]
    unseen = chain + (margin - 0.3) * scipy.sparse.eye_array(half)
    matrix = scipy.sparse.block_diag([chain, unseen], format="csr")
    p = np.pad(rng.normal(size=half), (0, half))
    step = solve_subproblem(matrix, -matrix @ p - multiplier * p, np.linalg.norm(p))
    assert step.success and step.multiplier == pytest.approx(multiplier + max(-margin, 0))
    # A factorisation would count as one more iteration, and take at least one more product.
    assert (step.stats.hvp_evals == 2 * step.stats.iterations + 1) == (margin > 0)

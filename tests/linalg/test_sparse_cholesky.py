"""The sparse factor and the coloured products, against dense algebra."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from trjax._linalg.cholesky import stages
from trjax._linalg.cholesky.analysis import analyse
from trjax._linalg.cholesky.schur import Schur, with_leaves_first
from trjax._linalg.sparse.normal import as_jacobian_pattern, normal_entries
from trjax._linalg.sparse.pattern import as_pattern


def grid(*sides):
    line = [scipy.sparse.eye_array(side, k=1) for side in sides]
    return (
        line[0] if len(line) == 1 else scipy.sparse.kronsum(grid(*sides[1:]), line[0])
    ).toarray()


def scattered(size, density, seed):
    return np.random.default_rng(seed).random((size, size)) < density


def arrow(size):
    pattern = np.zeros((size, size))
    pattern[[3, size // 2]] = 1
    return pattern


PATTERNS = {
    "one entry": np.ones((1, 1)),
    "empty": np.zeros((40, 40)),
    "full": np.ones((300, 300)),
    "chain": grid(500),
    "cube": grid(8, 8, 8),
    "blocks": np.kron(grid(9, 9), np.ones((3, 3))),
    "arrow": arrow(400),
    "disconnected": scipy.linalg.block_diag(grid(7, 9), np.zeros((5, 5)), np.ones((30, 30))),
    **{f"random {seed}": scattered(300, 0.002 * 2**seed, seed) for seed in range(4)},
}


def with_least_eigenvalue(mask, least):
    matrix = np.random.default_rng(0).normal(size=mask.shape) * mask
    matrix += matrix.T
    return matrix + (least - np.linalg.eigvalsh(matrix)[0]) * np.eye(len(mask))


def solver(mask):
    pattern = as_pattern(mask, None)

    def solve(matrix, shift, rhs):
        entries = matrix[pattern.rows, pattern.columns]
        factor = analyse(pattern).factor(entries, jnp.full_like(rhs, shift))
        return factor.solve(rhs), factor.is_definite()

    return solve


@pytest.mark.parametrize("name", PATTERNS)
def test_it_solves_a_definite_system_and_reports_any_other(name):
    matrix, solve = with_least_eigenvalue(PATTERNS[name], 0.01), jax.jit(solver(PATTERNS[name]))
    rhs = np.random.default_rng(1).normal(size=len(matrix))
    x, is_definite = solve(matrix, 0.0, rhs)
    assert is_definite and solve(matrix, -0.0099, rhs)[1] and not solve(matrix, -0.0101, rhs)[1]
    np.testing.assert_allclose(x, np.linalg.solve(matrix, rhs), atol=1e-9)


@pytest.mark.quick
def test_in_a_float32_batch_a_bad_lane_leaves_the_others_alone():
    mask = grid(12, 12)
    matrix, rhs = with_least_eigenvalue(mask, 1).astype("float32"), np.ones(144, "float32")
    shifts = np.float32([0, -2, np.nan, 3])
    x, is_definite = jax.jit(jax.vmap(solver(mask), (None, 0, None)))(matrix, shifts, rhs)
    assert x.dtype == np.float32 and is_definite.tolist() == [True, False, False, True]
    for lane in (0, 3):
        expected = np.linalg.solve(matrix + shifts[lane] * np.eye(144), rhs)
        np.testing.assert_allclose(x[lane], expected, atol=1e-5)


@pytest.fixture
def without_metis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    analyse.cache_clear()
    yield
    analyse.cache_clear()


@pytest.mark.quick
@pytest.mark.parametrize("name", ["chain", "blocks", "arrow", "disconnected"])
def test_it_solves_without_metis(name, without_metis):
    matrix, rhs = with_least_eigenvalue(PATTERNS[name], 1), np.ones(len(PATTERNS[name]))
    x, _ = jax.jit(solver(PATTERNS[name]))(matrix, 0.0, rhs)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, rhs), atol=1e-9)


@pytest.mark.quick
def test_the_fill_without_metis_is_far_below_that_of_a_band(without_metis):
    line = scipy.sparse.eye_array(150, k=1)
    assert analyse(as_pattern(scipy.sparse.kronsum(line, line), None)).factor_entries < 150**3 / 2


def test_metis_is_not_imported_until_it_is_needed():
    check = "import sys, trjax, trjax.scipy, trjax.optax; assert 'pymetis' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_the_program_is_bounded_whatever_the_pattern(monkeypatch):
    """A small pattern may spare a stage, so here each takes all that gain anything."""
    monkeypatch.setattr(stages, "_WORTH", 1.0)
    monkeypatch.setattr("trjax._linalg.cholesky.analysis.CPU", stages.CPU._replace(worth=0))

    def operations(side):
        line = scipy.sparse.eye_array(side, k=1)
        pattern = as_pattern(scipy.sparse.kronsum(line, line), None)
        solve = jax.jit(lambda entries, b: analyse(pattern).factor(entries, b).solve(b))
        return solve.lower(np.ones(len(pattern.keys)), np.ones(side**2)).as_text().count("\n")

    assert operations(200) < 1.1 * operations(40)


@pytest.mark.parametrize("seed", range(4))
def test_coloured_products_give_the_normal_matrix(seed):
    rng = np.random.default_rng(seed)
    mask = rng.random((40, 30)) < rng.uniform(0, 0.1 * (seed + 1), (40, 1))
    mask = np.repeat(np.repeat(mask, rng.integers(1, 12, 40), 0), rng.integers(1, 4, 30), 1)
    jacobian, pattern = mask * rng.normal(size=mask.shape), as_jacobian_pattern(mask)
    entries = jax.jit(lambda x: normal_entries(lambda v: jacobian @ v, x, pattern))(jacobian[0])
    found = np.zeros((mask.shape[1],) * 2)
    found[pattern.normal.rows, pattern.normal.columns] = entries
    np.testing.assert_allclose(found, np.tril(jacobian.T @ jacobian), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", PATTERNS)
def test_the_selected_inverse_is_part_of_the_inverse(name):
    matrix, pattern = with_least_eigenvalue(PATTERNS[name], 0.1), as_pattern(PATTERNS[name], None)
    analysis, places = analyse(pattern), (pattern.rows, pattern.columns)

    def invert(entries):
        return analysis.factor(entries, jnp.zeros(len(matrix))).selected_inverse()

    found = jax.jit(invert)(matrix[places])
    np.testing.assert_allclose(found, np.linalg.inv(matrix)[places], atol=1e-10)


@pytest.mark.parametrize("width", [1, 3])
def test_leaves_are_eliminated_first_among_hubs_of_any_width(width):
    """The last two variables meet no leaf, and the first leaf is wider than the rest."""
    rng, hubs = np.random.default_rng(0), [12, 16, 1, 9, 16]
    links = rng.random((500, 5)) < 0.6
    links = np.repeat(np.repeat(links, hubs, axis=1), [width + 1] + [width] * 499, axis=0)
    own = scipy.linalg.block_diag(np.ones((width + 1,) * 2), *[np.ones((width, width))] * 499)
    mask = np.pad(np.block([[own, links], [links.T, np.ones((54, 54))]]), (0, 2))
    mask[-1, -5] = 1
    order = rng.permutation(len(mask))
    mask = mask[order][:, order]
    matrix, pattern = with_least_eigenvalue(mask, 0.01), as_pattern(mask, None)
    analysis, rhs = with_leaves_first(pattern), rng.normal(size=len(mask))
    assert isinstance(analysis, Schur)

    def solve(shift):
        factor = analysis.factor(matrix[pattern.rows, pattern.columns], jnp.full_like(rhs, shift))
        return factor.solve(rhs), factor.is_definite()

    x, is_definite = jax.jit(jax.vmap(solve))(np.array([0, -0.0099, -0.0101, -1e3]))
    assert is_definite.tolist() == [True, True, False, False]
    np.testing.assert_allclose(x[0], np.linalg.solve(matrix, rhs), atol=1e-8)

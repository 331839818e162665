"""A `Penalty` with sparse parts, against the dense solver, which high precision has checked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import trjax
from trjax import Penalty, Status, solve_subproblem

N, M = 150, 50


def parts(lift=0.0):
    """J has a long row, and one that repeats another."""
    rng = np.random.default_rng(0)
    b = np.diag(rng.normal(size=N) + lift) + np.diag(rng.normal(size=N - 1), 1)
    j = rng.normal(size=(M, N)) * (np.eye(M, N) + np.eye(M, N, 60) + np.eye(M, N, 61))
    j[0], j[-1] = rng.normal(size=N), 2 * j[-2]
    c = rng.normal(size=M)
    c[-1] = 2 * c[-2]
    return (b + b.T) / 2, j, c, rng.normal(size=N)


def sparse(b, j, c, mu):
    return Penalty(scipy.sparse.csr_array(b), scipy.sparse.csr_array(j), c, mu)


@pytest.mark.parametrize("as_published", [False, True])
def test_every_case_agrees_with_the_dense_solver(as_published):
    solver = trjax.PenaltyExact(as_published=as_published)
    # Indefinite; inside; too small a region to meet the constraints; a saddle.
    cases = [(0, 1e-3, 1, 2.0), (6, 1e-3, 1, 1e3), (0, 1, 1, 0.1), (0, 0, 0, 2.0)]
    for mu in (1.0, 1e-6, 1e-16):
        for lift, size, slope, radius in cases:
            b, j, c, g = parts(lift)
            c, g = size * c if radius < 1 else size * mu**0.5 * c, slope * g
            step = solve_subproblem(sparse(b, j, c, mu), g, radius, solver=solver)
            dense = solve_subproblem(Penalty(b, j, c, mu), g, radius)
            assert step.success and dense.success and step.on_boundary == dense.on_boundary
            assert_allclose([step.value, step.multiplier], [dense.value, dense.multiplier], 1e-9)
            sign = 1 if slope else np.sign(step.p @ dense.p)
            assert_allclose(sign * step.p, dense.p, atol=1e-9 if slope else 1e-6)


def test_float32_lanes_and_a_diagonal_norm():
    b, j, c, g = parts()
    c, norm = 1e-6 * c, np.linspace(1, 4, N)
    stored = [BCOO.fromdense(part.astype("float32")) for part in (b, j)]

    def solve(mu):
        penalty = Penalty(*stored, c.astype("float32"), mu)
        return solve_subproblem(penalty, g.astype("float32"), 2.0, norm=norm.astype("float32"))

    step = jax.vmap(solve)(jnp.array([1e-9, -1, np.nan], "float32"))
    dense = solve_subproblem(Penalty(b, j, c, 1e-9), g, 2.0, norm=norm)
    assert step.p.dtype == "float32" and np.isfinite(step.p).all()
    assert list(step.status) == [Status.CONVERGED, Status.INVALID_INPUT, Status.INVALID_INPUT]
    assert_allclose(step.p[0], dense.p, atol=1e-4)


def test_derivatives_agree_with_the_dense_solvers():
    def loss(inputs, as_matrix, b, j):
        bend, tilt, c, g, radius = inputs
        step = solve_subproblem(
            Penalty(as_matrix(b, bend), as_matrix(j, tilt), c, 1e-12), g, radius
        )
        return jnp.sum(jnp.sin(step.p)) + step.multiplier

    def stored(matrix, factor):
        rows, columns = np.nonzero(matrix)
        return BCOO((factor * matrix[rows, columns], np.c_[rows, columns]), shape=matrix.shape)

    for lift, radius in [(0, 2.0), (6, 1e3)]:
        b, j, c, g = parts(lift)
        b, j, inputs = b, j[:-1], (1.0, 1.0, 1e-3 * c[:-1], g, radius)
        ours, dense = (jax.grad(loss)(inputs, form, b, j) for form in (stored, jnp.multiply))
        assert_allclose(np.hstack(ours), np.hstack(dense), rtol=1e-7, atol=1e-9)


def test_too_many_variables_for_dense_parts():
    """The shortest p with p₀ = 1 and equal neighbours."""
    n = 6000
    j = scipy.sparse.eye_array(n) - scipy.sparse.eye_array(n, k=-1)
    penalty = Penalty(scipy.sparse.eye_array(n), j, -np.eye(1, n)[0], 1e-18)
    step = solve_subproblem(penalty, np.zeros(n), 100.0)
    assert step.success
    assert_allclose(step.p, 1, atol=1e-9)
    with pytest.raises(ValueError, match="dense 6000"):
        solve_subproblem(penalty, np.zeros(n), 100.0, equality=np.ones((1, n)))

"""The quasi-Newton models against textbook updates, and on hard input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import trjax
from tests.loop.test_minimize import affine_rosenbrock, one_of
from tests.problems import rosenbrock
from trjax import Status, minimize

pytestmark = pytest.mark.slow

METHODS = {
    "LBFGS": trjax.LBFGS(),
    "LMBFGS": trjax.LMBFGS(),
    "LSR1": trjax.LSR1(),
    "BFGS": trjax.BFGS(),
}
WITH_STEIHAUG = {
    f"{name}-Steihaug": type(m)(solver=trjax.Steihaug()) for name, m in METHODS.items()
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@each_method
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-11), ("float32", 1e-4)])
def test_fewer_variables_than_memory_at_every_scale(method, dtype, tol):
    for factor in (1.0, 1e-12, 1e12):
        for offset, unit in [(0.0, 1.0), (1e3, 1.0), (0.0, 1e-6), (0.0, 1e6)]:
            x0 = np.array([-1.2 * unit, unit, 0], dtype)
            sol = minimize(affine_rosenbrock, x0, (factor, offset, unit), method=method)
            assert sol.success and sol.x.dtype == dtype, (factor, offset, unit)
            assert_allclose(sol.x / unit, 1, tol)
            assert sol.stats.steps < 300 and sol.stats.hvp_evals == 0


@pytest.mark.quick
@pytest.mark.parametrize(
    "method", [*METHODS.values(), *WITH_STEIHAUG.values()], ids=[*METHODS, *WITH_STEIHAUG]
)
def test_pytrees_with_no_second_derivative(method):
    @jax.custom_vjp
    def opaque(x):
        return rosenbrock(x)

    opaque.defvjp(lambda x: (opaque(x), x), lambda x, t: (t * jax.grad(rosenbrock)(x),))
    x0 = {"a": jnp.zeros((6, 6)), "b": 0.0}
    sol = minimize(lambda p: opaque(jnp.append(p["a"], p["b"])), x0, method=method, gtol=1e-8)
    assert sol.success and sol.stats.steps < 1000
    assert_allclose(sol.x["a"], 1, 1e-6)


def bumpy(x):
    return jnp.sum(jnp.arange(1, 9) * jnp.cosh(x - 0.3)) + jnp.cosh(jnp.mean(x))


@pytest.mark.parametrize("kind", [trjax.LBFGS, trjax.LMBFGS])
def test_steps_solve_the_subproblem_of_the_textbook_matrix(kind):
    method = kind(memory=3, solver=trjax.LowRankExact(easy_tol=0.0))
    x0, pairs = np.linspace(-1, 1.5, 8), []
    sol = minimize(bumpy, x0, method=method, max_steps=0)
    for radius in [0.3, 0.3, 9, 0.1, 9, 0.01, 9, 0.001]:
        new = minimize(bumpy, x0, method=method, max_steps=1, radius=radius, state=sol.state)
        s, y = np.asarray(new.x - sol.x), np.asarray(new.grad - sol.grad)
        if pairs:
            b = np.eye(8) * (pairs[-1][1] @ pairs[-1][1]) / (pairs[-1][0] @ pairs[-1][1])
            for u, w in pairs[-3:]:
                b = b + np.outer(w, w) / (u @ w) - np.outer(b @ u, b @ u) / (u @ b @ u)
            assert_allclose(s, trjax.solve_subproblem(b, sol.grad, radius).p, atol=1e-9 * radius)
        theta = 6 * (sol.value - new.value) + 3 * (sol.grad + new.grad) @ s
        pairs.append((s, y * (1 + float(theta) / (s @ y)) if kind is trjax.LMBFGS else y))
        sol = new


def test_sr1_learns_a_quadratic_exactly():
    curvatures = jnp.array([1.0, 3.0, 10.0, 30.0])
    sol = minimize(
        lambda x: jnp.sum(curvatures * (x - 1) ** 2), jnp.zeros(4), method=trjax.LSR1(), gtol=1e-9
    )
    assert sol.success and sol.stats.steps <= 7


def test_the_gram_matrix_stays_true():
    sol = minimize(rosenbrock, jnp.zeros(50), method=trjax.LBFGS(), max_steps=200)
    history = sol.state.memory.history
    (rows,) = history.rows
    lengths = np.linalg.norm(rows, axis=1)
    assert (abs(history.gram - rows @ rows.T) <= 1e-8 * np.outer(lengths, lengths)).all()


@each_method
def test_scalar_cases(method):
    for which, x0, status, answer in [
        (0, 0.0, Status.CONVERGED, 0),
        (1, 3.0, Status.CONVERGED, 1),
        (2, 1.0, Status.NONFINITE, 1),
        (4, 0.3, Status.STALLED, 0),
        (5, 0.7, Status.CONVERGED, 0),
        (6, 1.3, Status.CONVERGED, 0),
        (7, 1.3, Status.STALLED, 0),
        (9, 0.0, Status.UNBOUNDED, None),
        (10, 0.0, Status.CONVERGED, 1e7),
    ]:
        sol = minimize(one_of, x0, which, method=method)
        assert sol.status == status and sol.stats.steps < 300, which
        if answer is not None:
            assert_allclose(sol.x, answer, rtol=1e-11, atol=1e-11)
        if status != Status.NONFINITE:
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(sol))


@each_method
def test_tiny_float32_numbers(method):
    x0 = np.full(2, 1e-18, "float32")
    sol = minimize(lambda x: jnp.sum(x**2), x0, method=method, gtol=0.0, max_steps=50)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(sol))
    assert abs(sol.x).max() < 0.5e-18


@each_method
def test_lanes_end_each_in_their_own_way(method):
    sol = jax.vmap(lambda a: minimize(lambda x: a * x**2 / 2 - x, 0.0, method=method))(
        jnp.array([1, 2, 0, np.nan])
    )
    assert list(sol.status) == [0, 0, Status.UNBOUNDED, Status.NONFINITE]
    assert_allclose(sol.x[:2], [1, 0.5], 1e-14)


def test_resuming_repeats_an_unbroken_run():
    x0, method = jnp.zeros(6), trjax.LBFGS(memory=4)
    sol = minimize(rosenbrock, x0, method=method, max_steps=0)
    whole = minimize(rosenbrock, x0, method=method, max_steps=21, state=sol.state)
    for _ in range(3):
        sol = minimize(rosenbrock, x0, method=method, max_steps=7, state=sol.state)
    assert_allclose(sol.x, whole.x, 1e-11)
    assert_array_equal(sol.state.memory.history.head, whole.state.memory.history.head)


def test_derivatives_use_the_true_hessian():
    def solve(t):
        return minimize(lambda x: jnp.exp(x) - t * x, 0.0, method=trjax.LBFGS()).x

    assert_allclose(jax.grad(solve)(3.0), 1 / 3, 1e-12)


def test_misuse():
    with pytest.raises(ValueError, match="`memory` must be"):
        trjax.LBFGS(memory=0)
    with pytest.raises(ValueError, match="Use `trjax.LBFGS"):
        minimize(rosenbrock, np.zeros(5001), method=trjax.BFGS())
    with pytest.raises(TypeError, match="limited-memory method"):
        minimize(rosenbrock, np.zeros(2), method=trjax.Newton(trjax.LowRankExact()))


@pytest.mark.parametrize("bounds", [None, (-np.inf, 0.5)], ids=["free", "bounded"])
def test_large_bfgs_keeps_its_inverse(bounds):
    diagonal = np.geomspace(1, 1e3, 210)

    def fun(x):
        return jnp.sum(diagonal * jnp.cosh(x - 1))

    sol = minimize(fun, np.zeros(210), method=trjax.BFGS(), bounds=bounds, max_steps=2000)
    assert sol.success
    assert_allclose(sol.x, 1 if bounds is None else 0.5, atol=1e-5)
    memory = sol.state.memory
    assert_allclose(memory.matrix @ memory.inverse, np.eye(210), atol=1e-8)
    assert bounds or sol.stats.subproblem_iters < 2 * sol.stats.steps

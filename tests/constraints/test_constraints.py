"""Equalities and inequalities, against known solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import trjax
from trjax import Status, minimize

pytestmark = pytest.mark.slow

METHODS = {
    "default": None,
    "augmented Lagrangian": trjax.AugmentedLagrangian(),
    "matrix-free": trjax.Newton(trjax.Steihaug()),
    "LBFGS": trjax.AugmentedLagrangian(trjax.LBFGS()),
    "penalty": trjax.QuadraticPenalty(),
    "barrier": trjax.ModifiedBarrier(),
}


def hs71(factor=1.0, units=1.0, dtype="float64", **options):
    """Hock and Schittkowski's problem 71, which has every kind of constraint."""
    functions = {"equality": _hs71_equality, "inequality": _hs71_inequality}
    x0 = np.array([1, 5, 5, 1], dtype)
    return minimize(_hs71, x0, (factor, units), bounds=(1, 5), **functions, **options)


def _hs71(x, factor, units):
    return factor * (x[0] * x[3] * jnp.sum(x[:3]) + x[2])


def _hs71_equality(x, factor, units):
    return units * (jnp.sum(x**2) - 40)


def _hs71_inequality(x, factor, units):
    return {"product": (jnp.prod(x) - 25) / units, "idle": 100 - x[:2]}


HS71_X = [1, 4.7429996, 3.8211500, 1.3794083]


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_every_kind_at_once_and_at_every_scale(method):
    for factor, units in [(1.0, 1.0), (1e12, 1e-6), (1e-12, 1e6)]:
        sol = hs71(factor, units, method=method)
        multipliers = sol.multipliers
        assert sol.success and sol.x[0] == 1
        assert_allclose(sol.x, HS71_X, 1e-7)
        assert_allclose(multipliers.equality * units / factor, -0.1614686, 1e-5)
        assert_allclose(multipliers.inequality["product"] / units / factor, 0.5522937, 1e-5)
        assert_allclose(multipliers.lower / factor, [1.087871, 0, 0, 0], 1e-5)
        assert not np.any(multipliers.inequality["idle"]) and sol.violation < 1e-9 * max(
            units, 1 / units
        )


@pytest.mark.quick
def test_float32():
    sol = hs71(dtype="float32")
    assert sol.success and sol.x.dtype == sol.multipliers.equality.dtype == "float32"
    assert_allclose(sol.x, HS71_X, 1e-4)


def test_a_tolerance_bounds_the_kkt_residual_and_a_run_resumes():
    sol = hs71(gtol=1e-7, max_steps=0)
    assert sol.status == Status.MAX_STEPS
    for _ in range(30):
        if not sol.success:
            sol = hs71(gtol=1e-7, max_steps=4, state=sol.state)
    x, m = np.asarray(sol.x), sol.multipliers
    force = sol.grad - m.equality * 2 * x - m.inequality["product"] * x.prod() / x - m.lower
    assert sol.success
    assert max(np.abs(force).max(), abs(x @ x - 40), 25 - x.prod()) <= 1e-7


def planar(x, which):
    objectives = [
        lambda x: jnp.sum(x**2),
        lambda x: x[0] + x[1],
        lambda x: x[0] ** 2 + 2 * x[1] ** 2,
        lambda x: 0 * x[0],
        lambda x: jnp.sum((x - 0.5) ** 2),
        lambda x: -x[0],
        lambda x: jnp.nan * x[0],
    ]
    return jax.lax.switch(which[0], objectives, x)


def planar_constraints(x, which):
    constraints = [
        lambda x: jnp.stack([x[0] + x[1] - 1] * 2),
        lambda x: jnp.stack([x @ x + 1, 0]),
        lambda x: jnp.stack([x @ x - 1, 0]),
        lambda x: jnp.stack([x[0] - 1, x[0] + 1]),
    ]
    return jax.lax.switch(which[1], constraints, x)


@pytest.mark.parametrize("name", ["default", "augmented Lagrangian", "matrix-free", "penalty"])
def test_degenerate_cases_in_one_batch(name):
    cases = [
        ((0, 0), [3, 1], Status.CONVERGED, [0.5, 0.5]),  # A constraint stated twice.
        ((1, 1), [3, 1], Status.INFEASIBLE, [0, 0]),
        ((0, 3), [3, 1], Status.INFEASIBLE, None),
        ((2, 2), [0, 0], Status.CONVERGED, [1, 0]),  # The Jacobian vanishes at the start.
        ((2, 2), [0, 1], Status.CONVERGED, [1, 0]),  # The start is a constrained maximiser.
        ((3, 0), [3, 1], Status.CONVERGED, None),
        ((4, 0), [3, 1], Status.CONVERGED, [0.5, 0.5]),  # The multiplier is zero.
        ((5, 0), [3, 1], Status.UNBOUNDED, None),
        ((6, 0), [3, 1], Status.NONFINITE, [3, 1]),
    ]
    which, x0, statuses, answers = zip(*cases, strict=True)
    sol = jax.vmap(
        lambda x0, which: minimize(
            planar, x0, which, equality=planar_constraints, method=METHODS[name]
        )
    )(jnp.array(x0, float), jnp.array(which))
    assert list(sol.status) == list(statuses)
    assert_allclose(sol.violation[1], 1, 1e-6)
    for x, answer in zip(sol.x, answers, strict=True):
        assert np.isfinite(x).all() and (answer is None or np.allclose(abs(x), answer, atol=1e-8))


def test_inequalities_that_exclude_each_other():
    sol = minimize(lambda x: x**2, 3.0, inequality=lambda x: jnp.stack([x - 1, -x]))
    assert sol.status == Status.INFEASIBLE and 0.5 <= sol.violation <= 1


def test_a_large_problem_runs_matrix_free():
    target = np.random.default_rng(0).standard_normal((3000, 2))
    sol = minimize(
        lambda x: jnp.sum((x - target) ** 2),
        np.ones((3000, 2)),
        inequality=lambda x: 1 - jnp.sum(x**2, axis=1),
    )
    lengths = np.maximum(np.linalg.norm(target, axis=1), 1)
    assert sol.success
    assert_allclose(sol.x, target / lengths[:, None], atol=1e-9)
    assert_allclose(sol.multipliers.inequality, lengths - 1, atol=1e-8)


@pytest.mark.parametrize("method", [None, METHODS["matrix-free"], trjax.LBFGS()], ids=repr)
def test_linear_equalities_hold_at_every_evaluation(method):
    seen, energies = [], np.linspace(0, 2, 6)

    def free_energy(p):
        jax.debug.callback(seen.append, p)
        return jnp.sum(p * (jnp.log(p) + energies))

    rows = np.array([[1.0] * 6, [2.0] * 6])
    sol = minimize(free_energy, np.ones(6), linear_equality=(rows, [1, 2]), method=method)
    jax.effects_barrier()
    weights = np.exp(-energies)
    assert sol.success
    assert_allclose(sol.x, weights / weights.sum(), 1e-11)
    assert_allclose(np.sum(seen, axis=1), 1, 1e-14)
    assert_allclose(rows.T @ sol.multipliers.linear_equality, sol.grad, 1e-10)


def test_linear_equalities_with_other_constraints():
    def solve(target=1.0, **options):
        linear = (np.array([[1.0, 1, 1], [1, 1, 1]]), [1.0, target])
        return minimize(
            lambda x: jnp.sum((x - jnp.array([2, 1, -1])) ** 2),
            np.zeros(3),
            linear_equality=linear,
            **options,
        )

    assert solve(target=2.0).status == Status.INFEASIBLE
    for sol in (solve(bounds=(0, None)), solve(inequality=lambda x: x[2])):
        assert sol.success
        assert_allclose(sol.x, [1, 0, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"equality": [{"type": "eq"}]}, "`equality` must be one function"),
        ({"inequality": lambda x: 1j * x}, "must be real"),
        ({"linear_equality": np.ones((1, 2))}, r"must be a tuple `\(A, b\)`"),
        ({"linear_equality": (np.ones((1, 3)), 0.0)}, r"must have shape \(k, 2\)"),
    ],
)
def test_misuse(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(jnp.sum, np.zeros(2), **options)


def test_one_constraint_on_many_variables_forms_no_square_matrix():
    def solve(x):
        return minimize(lambda x: jnp.sum((x - 1) ** 2), x, equality=lambda x: jnp.sum(x**2) - 1)

    compiled = jax.jit(solve).lower(np.ones(400)).compile()
    assert "400,400" not in compiled.as_text()
    assert_allclose(compiled(np.ones(400)).x, 0.05, 1e-9)

"""Callbacks get what SciPy's get, end a solve as SciPy's do, and don't compile it again."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
from numpy.testing import assert_allclose

import trjax.scipy as ours
from tests.adapters.test_scipy_minimize import IS_RECENT, START, in_scipy

pytestmark = pytest.mark.slow

TRACES = []


def equations(x, a):
    if isinstance(x, jax.core.Tracer):
        TRACES.append(1)
    return jnp.array([x[0] ** 3 - a, x[1] - x[0] ** 2])


def objective(x, a):
    return jnp.sum(equations(x, a) ** 2)


def curve(t, *p):
    return equations(jnp.array(p), t[0])


DISC = so.NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
CONSTRAINED = {"fun": objective, "args": (2.0,), "method": "trust-constr", "constraints": DISC}
CALLS = {
    "root": lambda x0, a, f: ours.root(equations, x0, (a,), "krylov", callback=f),
    "minimize": lambda x0, a, f: ours.minimize(objective, x0, (a,), "SLSQP", callback=f),
    "trust-constr": lambda x0, a, f: ours.minimize(x0=x0, **CONSTRAINED | {"args": a}, callback=f),
    "least_squares": lambda x0, a, f: ours.least_squares(equations, x0, args=[a], callback=f),
    "curve_fit": lambda x0, a, f: ours.curve_fit(
        curve, [a], [0, 0], x0, absolute_sigma=True, method="trf", callback=f
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.quick] * (n == "root")) for n in CALLS]
)
def test_new_values_and_callbacks_compile_nothing(name):
    def solve(a):
        points = []
        CALLS[name](a + np.ones(2), a, lambda x, *_: points.append(x))
        return points

    first = solve(1.5)
    TRACES.clear()
    second = solve(2.5)
    assert not TRACES and first and second and not np.array_equal(first[0], second[0])


def test_root_reports_each_calls_own_residual():
    """The barrier makes the two solves overlap, in one compiled program or two."""
    barrier = threading.Barrier(2, timeout=120)

    def errors_of(a):
        errors = []

        def note(x, f):
            if not errors:
                barrier.wait()
            errors.append(f - [x[0] ** 3 - a, x[1] - x[0] ** 2])

        assert CALLS["root"](np.ones(2), a, note).success
        return errors

    with ThreadPoolExecutor(2) as pool:
        for errors in pool.map(errors_of, [2.0, 5.0]):
            assert_allclose(errors, 0, atol=1e-12)


def test_a_traced_call_keeps_its_callback():
    costs, residuals = [], []

    def note(intermediate_result):
        costs.append(intermediate_result.cost)

    def fit(a):  # The function captures a tracer, so the host can't evaluate it.
        return ours.least_squares(lambda x: equations(x, a), np.ones(2), callback=note).x

    assert_allclose(jax.vmap(fit)(np.array([1.0, 8.0])), [[1, 1], [2, 4]])
    solve = jax.jit(lambda: CALLS["root"](np.ones(2), 8.0, lambda x, f: residuals.append(f)).x)
    assert_allclose(solve(), [2, 4])
    assert_allclose([min(costs), *residuals[-1]], 0, atol=1e-12)


def stop(*_):
    raise StopIteration


@pytest.mark.parametrize(
    "callback",
    [
        lambda intermediate_result: True,
        lambda x, state: np.True_,
        lambda *both: both[1].nit > 0,
        stop,
    ],
)
def test_trust_constr_stops(callback):
    call = CONSTRAINED | {"x0": START, "callback": callback}
    got, true = ours.minimize(**call), so.minimize(**call)
    assert (got.success, got.status, got.nit) == (true.success, true.status, true.nit)


def test_trust_constr_reports_its_state():
    states = []
    got = ours.minimize(x0=START, **CONSTRAINED, callback=lambda x, state: states.append(state))
    assert [state.niter for state in states] == list(range(1, got.nit + 1))
    for state in states:
        assert_allclose(state.constr, [[state.x @ state.x]])
        assert_allclose(state.constr_violation, max(state.x @ state.x - 1, 0), atol=1e-15)
        assert_allclose(state.grad, jax.grad(objective)(state.x, 2.0))
    assert states[-1].optimality < 1e-6 and states[0].tr_radius > 0


@pytest.mark.parametrize("method", ["Nelder-Mead", "COBYQA", "COBYLA", "SLSQP"])
def test_other_methods_stop_only_for_stop_iteration(method):
    call = {"fun": objective, "x0": np.ones(2), "args": (2.0,), "method": method}
    assert ours.minimize(**call, callback=lambda intermediate_result: True).success
    got = ours.minimize(**call, callback=stop)
    assert (got.success, got.nit) == (False, 1)
    if IS_RECENT or method in ("Nelder-Mead", "COBYQA"):
        assert got.status == in_scipy(**call, callback=stop).status


def test_least_squares_reports_its_residual():
    seen = []

    def note(intermediate_result):
        seen.append(intermediate_result)
        if intermediate_result.nit == 2:
            raise StopIteration

    got = CALLS["least_squares"](np.ones(2), 8.0, note)
    assert (got.status, len(seen)) == (-2, 2)
    for field in ("x", "fun", "cost", "nfev"):
        assert_allclose(seen[-1][field], got[field])
    if IS_RECENT:
        true = so.least_squares(equations, np.ones(2), args=[8.0], callback=note)
        assert true.status == -2 and seen[0].keys() >= seen[-1].keys()

"""The same calls go to SciPy and to trjax."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize as so
import scipy.sparse
from numpy.testing import assert_allclose

import trjax.scipy as ours

pytestmark = pytest.mark.slow


def bowl(x, a=1.0):
    return (x[0] - a) ** 2 + 3 * (x[1] - x[0] ** 2) ** 2 + 1


def bowl_grad(x, a=1.0):
    return jnp.array([2 * (x[0] - a) - 12 * x[0] * (x[1] - x[0] ** 2), 6 * (x[1] - x[0] ** 2)])


def bowl_hess(x, a=1.0):
    return jnp.array([[2 - 12 * x[1] + 36 * x[0] ** 2, -12 * x[0]], [-12 * x[0], 6]])


def for_numpy(value):
    """SciPy's compiled parts want NumPy arrays."""
    if not callable(value):
        return value
    return lambda *args, **kwargs: jax.tree.map(np.array, value(*args, **kwargs))


DISC = {"type": "ineq", "fun": lambda x, r: r - x[0] ** 2 - x[1] ** 2, "args": (1.0,)}
EXACT = {"jac": bowl_grad, "tol": 1e-7}
MINIMISATIONS = {
    "default": {},
    "args": {"args": 2.0, "x0": (1, 1), "method": "BFGS", "options": {"gtol": 1e-6, "maxiter": 99}},
    "jac=True": {
        "fun": lambda x: (bowl(x), bowl_grad(x)),
        "jac": True,
        "method": "CG",
        "tol": 1e-7,
    },
    "pairs": {"method": "L-BFGS-B", "bounds": ((None, 0.5), (0, None)), "options": {"maxcor": 4}},
    "Bounds": {"method": "TNC", "bounds": so.Bounds([-1, 0.6], 0.8), **EXACT},
    "hessp": {"method": "trust-ncg", "hessp": lambda x, p: bowl_hess(x) @ p, **EXACT},
    "krylov": {"method": "trust-krylov", "hess": bowl_hess, **EXACT},
    "exact": {"method": "trust-exact", "hess": bowl_hess, **EXACT},
    "dogleg": {
        "method": "dogleg",
        "hess": bowl_hess,
        "options": {"initial_trust_radius": 2},
        **EXACT,
    },
    "simplex": {"method": "Nelder-Mead", "options": {"xatol": 1e-8, "fatol": 1e-12}},
    "dicts": {
        "constraints": (DISC, {"type": "eq", "fun": lambda x: x[0] - 3 * x[1]}),
        "tol": 1e-12,
    },
    "objects": {
        "method": "trust-constr",
        "constraints": [
            so.LinearConstraint(scipy.sparse.csr_array([[1, 2], [2, 1]]), [-np.inf, 1], [1, 1]),
            so.NonlinearConstraint(lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]], -np.inf, 0.3),
        ],
        "options": {"gtol": 1e-9, "sparse_jacobian": None},
    },
}


@pytest.mark.parametrize("name", MINIMISATIONS)
def test_minimize(name):
    call = {"fun": bowl, "x0": [0, 0], **MINIMISATIONS[name]}
    got = ours.minimize(**call)
    if name == "objects":
        call |= {"method": "SLSQP", "options": {"ftol": 1e-13}}
        rows = [so.LinearConstraint([1, 2], ub=1), so.LinearConstraint([2, 1], 1, 1)]
        call["constraints"] = [*rows, MINIMISATIONS[name]["constraints"][1]]
    true = so.minimize(**{key: for_numpy(value) for key, value in call.items()})
    status, grad = (1, got.grad) if name == "objects" else (0, got.jac)
    assert got.success is True and got.status == status
    assert isinstance(got.nit, int) and got.nfev > 0
    assert isinstance(got.x, np.ndarray) and "holds" in got.message and "success" in repr(got)
    assert_allclose(got.x, true.x, atol=2e-4)
    assert_allclose(got.fun, true.fun, 1e-5)
    assert_allclose(grad, bowl_grad(got.x, call.get("args", 1.0)), atol=1e-12)
    assert ("hess_inv" in got) == ("hess_inv" in true)
    if "hess_inv" in got:
        inverse = got.hess_inv.todense() if name == "pairs" else got.hess_inv
        assert_allclose(inverse @ bowl_hess(got.x), np.eye(2), atol=1e-12)
    assert np.array_equal(pickle.loads(pickle.dumps(got)).x, got.x)


def test_callbacks_and_limits():
    points = []
    got = ours.minimize(
        bowl, [0, 0], tol=1e-6, callback=lambda xk: points.append(float(bowl_grad(xk)[0]))
    )
    assert len(points) == got.nit and abs(points[-1]) < 1e-6

    def stop(intermediate_result):
        if intermediate_result.fun < 1.5:
            raise StopIteration

    got = ours.minimize(bowl, [0, 0], tol=1e-6, callback=stop)
    assert got.status == so.minimize(bowl, [0, 0], callback=stop).status and got.fun < 1.5
    got = ours.minimize(bowl, [0, 0], options={"maxiter": 2})
    assert (got.success, got.status, got.nit) == (False, 1, 2)


@pytest.mark.quick
def test_minimize_is_traceable():
    def solve(a):
        result = ours.minimize(bowl, [0, 0], (a,), bounds=[(None, a + 1), (-1, None)])
        return result.x[1], result

    slopes, result = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(np.array([0.5, 2.0]))
    assert_allclose(slopes, [1, 4])
    assert result.success.all() and result.message.startswith("2 CONVERGED")


T = np.linspace(0, 4, 25)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.1 * np.random.default_rng(0).normal(size=25)
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def model(t, a, b, c):
    return a * jnp.exp(-b * t) + c


def misfit(p, t=T, y=Y):
    return model(t, *p) - y


def own_loss(z):
    return jnp.array([jnp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])


FITS = {
    "lm": {"method": "lm"},
    "bounds": {"bounds": ([0, 0, 0], [2, 5, np.inf]), "x_scale": "jac"},
    "kwargs": {"args": (T,), "kwargs": {"y": 2 * Y}, "x_scale": [1, 1, 0.1], "bounds": (0, 9)},
    "arctan": {"loss": "arctan", "f_scale": 0.3},
    "own loss": {"loss": own_loss, "f_scale": 0.3},
    "sparse": {
        "fun": lambda x: (3 - x) * x + 1 - jnp.pad(x[:-1], (1, 0)) - 2 * jnp.pad(x[1:], (0, 1)),
        "x0": -np.ones(80),
        "jac_sparsity": scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(80, 80)),
    },
}


@pytest.mark.parametrize("name", FITS)
def test_least_squares(name):
    call = {"fun": misfit, "x0": (1, 1, 1), **TIGHT, **FITS[name]}
    got = ours.least_squares(**call)
    true = so.least_squares(**{key: for_numpy(value) for key, value in call.items()})
    assert got.success and got.status > 0 and got.keys() >= true.keys()
    for field in ("x", "cost", "fun", "grad", "active_mask", "optimality"):
        assert_allclose(got[field], true[field], 1e-5, 1e-6, err_msg=field)
    assert_allclose(got.jac @ got.x, true.jac @ got.x, 1e-4, 1e-5)


HOLED = np.where(np.arange(25) % 6, Y, np.nan)
CURVES = {
    "signature": {},
    "lists": {"xdata": list(T), "ydata": tuple(Y), "p0": [2, 1, 0], "maxfev": 5000},
    "pandas": {"xdata": pd.Series(T, index=T), "ydata": pd.Series(Y, index=T)},
    "sigma": {"sigma": 0.1 + T / 10},
    "absolute": {"sigma": 0.1 + T / 10, "absolute_sigma": True},
    "matrix": {"sigma": 0.01 * np.exp(-np.abs(T[:, None] - T)), "absolute_sigma": True},
    "on a bound": {"bounds": (0, [3.0, 1.0, 0.5])},
    "omit": {"ydata": HOLED, "nan_policy": "omit"},
    "robust": {"method": "trf", "loss": "soft_l1", "f_scale": 0.1},
    "two inputs": {"f": lambda x, *p: p[0] * x[0] + p[1] * x[1], "xdata": (T, T**2), "p0": (0, 0)},
}


@pytest.mark.parametrize("name", CURVES)
def test_curve_fit(name):
    call = {"f": model, "xdata": T, "ydata": Y, "ftol": 1e-14, "xtol": 1e-14, **CURVES[name]}
    popt, pcov = ours.curve_fit(**call)
    true = so.curve_fit(**call | {"xdata": np.array(call["xdata"])})  # JAX takes no Series.
    assert_allclose(popt, true[0], 1e-5)
    assert_allclose(pcov, true[1], 2e-4)


def test_curve_fit_is_traceable():
    def rate(y):
        popt, pcov = ours.curve_fit(model, T, y, nan_policy="omit")
        return popt[1], pcov

    (value, pcov), slope = jax.jit(jax.value_and_grad(rate, has_aux=True))(HOLED)
    nudge = 1e-5 * (np.arange(25) == 3)
    (above, true), (below, _) = rate(HOLED + nudge), rate(HOLED - nudge)
    assert_allclose([value, slope[3]], [(above + below) / 2, (above - below) / 2e-5], 1e-6)
    assert_allclose(pcov, true, 1e-3)


def test_curve_fit_fails_as_scipy_does():
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        ours.curve_fit(model, T, Y, maxfev=2)
    with pytest.raises(ValueError, match="infs or NaNs"):
        ours.curve_fit(model, T, HOLED)
    with pytest.warns(so.OptimizeWarning):
        assert np.isinf(ours.curve_fit(model, 0 * T, Y)[1]).all()


def pair(x, power=3):
    return [x[0] + 0.5 * (x[0] - x[1]) ** power - 1, 0.5 * (x[1] - x[0]) ** power + x[1]]


ROOTS = {
    "hybr": {"args": 3, "tol": 1e-12},
    "lm": {
        "fun": lambda x: [*pair(x), x[0] - 1],
        "x0": [0.5, 0.4],
        "method": "lm",
        "options": {"ftol": 1e-15},
    },
    "krylov": {
        "fun": lambda x: x + x**3 - np.arange(4).reshape(2, 2),
        "x0": np.ones((2, 2)),
        "method": "krylov",
        "options": {"fatol": 1e-9},
    },
}


@pytest.mark.parametrize("name", ROOTS)
def test_root(name):
    call = {"fun": pair, "x0": [0, 0], **ROOTS[name]}
    got, true = ours.root(**call), so.root(**call)
    assert got.success and got.status == 1
    assert_allclose(got.x, true.x, atol=1e-6)
    assert_allclose(got.fun, true.fun, atol=1e-6)


@pytest.mark.quick
def test_what_cannot_be_honoured_says_why():
    with pytest.raises(ValueError, match="finite differences"):
        ours.minimize(bowl, [0, 0], options={"eps": 1e-3})
    with pytest.raises(ValueError, match="`initial_simplex` can't be honoured"):
        ours.minimize(bowl, [0, 0], method="Nelder-Mead", options={"initial_simplex": np.eye(3, 2)})
    with pytest.raises(ValueError, match="keep_feasible"):
        ours.minimize(bowl, [0, 0], constraints=so.LinearConstraint([1, 1], 0, 1, True))
    with pytest.raises(ValueError, match="must be one of"):
        ours.root(pair, [0, 0], method="newton")
    with pytest.raises(TypeError, match="jax.numpy"):
        ours.curve_fit(lambda t, a: np.exp(a * t), T, Y)
    with pytest.warns(UserWarning, match="`jac` can't be traced"):
        assert ours.minimize(bowl, [0, 0], jac=lambda x: np.array(bowl_grad(x))).success

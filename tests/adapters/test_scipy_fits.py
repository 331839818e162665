"""`least_squares`, `curve_fit` and `root` against SciPy's: arguments, fields, codes and limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
from numpy.testing import assert_allclose

import trjax.scipy as ours
from tests.adapters.test_scipy import T, Y, for_numpy, misfit, model, pair

pytestmark = pytest.mark.slow


def offset(p, y):
    return p - y[0]


@pytest.mark.quick
def test_least_squares_unpacks_any_sequence():
    y = np.linspace(1, 3, 5)
    for args in ([y], (y,), y[None], jnp.asarray(y[None])):
        got, true = (module.least_squares(offset, 0.0, args=args) for module in (ours, so))
        assert_allclose(got.x, true.x)
    # SciPy raises for these, as `offset` can't take five more arguments.
    for args in (y, list(y)):
        assert_allclose(ours.least_squares(offset, 0.0, args=args).x, 1)


def test_max_nfev_holds():
    for gtol in (1e-8, 1e-3):
        for limit in range(1, 30):
            got = ours.least_squares(misfit, np.ones(3), max_nfev=limit, gtol=gtol)
            assert got.njev <= got.nfev <= limit and (got.success or got.status == 0)
        assert got.success


@pytest.mark.parametrize("method", ["trf", "dogbox"])
def test_one_evaluation_describes_the_start(method):
    call = {"x0": np.ones(3), "bounds": ([0, -np.inf, 0.5], [4, 3, np.inf]), "max_nfev": 1}
    got = ours.least_squares(misfit, method=method, **call)
    true = so.least_squares(for_numpy(misfit), method=method, **call)
    for field in true.keys() - {"message"}:
        assert_allclose(got[field], true[field], 1e-6, 1e-7, err_msg=field)


def test_the_gtol_of_lm_has_no_units():
    call = {"x0": np.ones(3), "method": "lm", "gtol": 1e-6}
    got, true = (m.least_squares(lambda p: 1e-6 * misfit(p), **call) for m in (ours, so))
    assert_allclose(got.x, true.x, 1e-4)


@pytest.mark.parametrize(
    "mistake",
    [
        {"x0": np.ones((3, 1))},
        {"x0": np.ones(3, complex)},
        {"x0": np.array([1, -1e9, 1])},
        {"max_nfev": 0},
        {"x_scale": 1j},
        {"x_scale": -1.0},
        {"x_scale": [1.0, 2.0]},
        {"bounds": (1, 2, 3)},
        {"bounds": (2, 0)},
        {"bounds": ([0, 0], 2)},
        {"loss": lambda z: z},
        {"loss": "l1"},
        {"jac": "exact"},
        {"jac_sparsity": np.ones((2, 2))},
        {"args": (T, Y, 1)},
        {"kwargs": {"z": 1}},
    ],
)
def test_mistakes_raise_as_in_scipy(mistake):
    call = {"fun": misfit, "x0": np.ones(3)} | mistake
    with pytest.raises((ValueError, TypeError)) as true, np.errstate(all="ignore"):
        so.least_squares(**call | {"fun": for_numpy(misfit)})
    with pytest.raises(true.type):
        ours.least_squares(**call)


def plane(x, a, b, c):
    return a * x[0] + b * x[1] + c * x[2]


@pytest.mark.quick
def test_ydata_may_be_a_scalar():
    points = np.random.default_rng(0).uniform(size=(3, 25))
    for policy in (None, "omit"):
        got, true = (m.curve_fit(plane, points, 1.0, nan_policy=policy) for m in (ours, so))
        assert_allclose(got[0], true[0], 1e-6)
        assert_allclose(got[1], true[1], 1e-5)


def test_a_matrix_is_a_covariance_at_any_size():
    def error(sigma):
        fit = ours.curve_fit(proportional, [2.0], [6.0], sigma=sigma, absolute_sigma=True)
        return np.sqrt(fit[1].item())

    def proportional(x, a):
        return [a * x[0]]

    assert_allclose([error([[4.0]]), error([4.0]), error(4.0)], [1, 2, 2])
    with pytest.raises(ValueError, match="positive definite"):
        error([[-4.0]])


def triangle_of(info):
    """R of "lm", with its columns back in the variables' order."""
    size = len(info["ipvt"])
    return np.triu(info["fjac"].T[:size])[:, np.argsort(info["ipvt"])]


@pytest.mark.parametrize("method", [None, "trf"])
def test_full_output(method):
    options = {} if method else {"col_deriv": 0, "factor": 100, "p0": np.ones((1, 3))}
    got, true = (
        module.curve_fit(model, T, Y, method=method, full_output=True, **options)
        for module in (ours, so)
    )
    assert got[2].keys() == true[2].keys() and isinstance(got[3], str) and got[4] in (1, 2, 3, 4)
    assert_allclose(got[2]["fvec"], true[2]["fvec"], atol=1e-5)
    if method is None:
        assert got[2]["fjac"].shape == true[2]["fjac"].shape
        assert_allclose(*(r.T @ r for r in map(triangle_of, (got[2], true[2]))), 1e-3)


def test_curve_fit_from_a_start_that_overflows():
    for method, error in (("trf", ValueError), ("lm", RuntimeError)):
        with pytest.raises(error, match="not finite"):
            ours.curve_fit(model, T, Y, [1, -1e9, 1], method=method)


@pytest.mark.quick
def test_hybr_fields():
    """The equations are linear, so that SciPy's secant approximation is their Jacobian."""
    matrix, r = np.array([[3.0, 1, 0], [-2, 4, 1], [1, 0, 2]]), np.zeros((3, 3))
    got, true = (module.root(lambda x: matrix @ x - 1, np.ones(3)) for module in (ours, so))
    assert got.keys() >= true.keys() and got.method == true.method
    for result in (got, true):
        r[np.triu_indices(3)] = result.r
        assert_allclose(result.fjac.T @ r, matrix, atol=0.05)


def test_lm_fields():
    got, true = (module.root(misfit, np.ones(3), method="LM") for module in (ours, so))
    assert got.keys() >= true.keys() and got.method == true.method
    assert_allclose(got.cov_x, true.cov_x, 1e-3)
    assert_allclose(got.qtf, 0, atol=1e-10)


@pytest.mark.parametrize(
    "method, name",
    [("hybr", "maxfev"), ("lm", "maxiter"), ("broyden1", "maxiter"), ("df-sane", "maxfev")],
)
def test_limits_of_root(method, name):
    call = {"fun": pair, "x0": [3.0, 0.0], "method": method}
    got = ours.root(**call, options={name: 2})
    true = so.root(**call | {"fun": lambda x: np.array(pair(x))}, options={name: 2})
    assert got.keys() >= true.keys() and got.method == true.method
    assert not got.success and got.status == true.get("status", 2)
    for limit in range(1, 25):
        got = ours.root(**call, options={name: limit})
        assert (got.nit if method == "broyden1" else got.nfev) <= limit
    assert got.success
    assert ours.root(**call, options={name: 0}).success == (method != "broyden1")


def test_options_of_root():
    call = {"fun": pair, "x0": [3.0, 0.0], "method": "broyden1"}
    assert_allclose(ours.root(**call, options={"fatol": np.inf, "xtol": 1e-9}).fun, 0, atol=1e-9)
    assert ours.root(**call, options={"nit": 2, "line_search": "armijo"}).nit == 2
    with pytest.warns(so.OptimizeWarning, match="colour"):
        ours.root(**call, options={"colour": 1})
    with pytest.raises(ValueError, match="`line_search` can't be honoured"):
        ours.root(**call, options={"line_search": "wolfe"})


def test_root_is_traceable():
    def solve(a):
        result = ours.root(lambda x: (x**3 - a, None), [1.0], jac=1, options={"diag": [2.0]})
        return result.x[0], result

    slopes, result = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(np.array([1.0, 8.0]))
    assert_allclose(slopes, [1 / 3, 1 / 12])
    assert result.method == "hybr" and result.message.startswith("2 CONVERGED")

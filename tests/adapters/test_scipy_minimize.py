"""Each method of `minimize` against SciPy's: its fields, codes, limits, options and spellings."""

import inspect
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import trjax.scipy as ours
from tests.adapters.test_scipy import bowl, bowl_grad, bowl_hess, for_numpy
from trjax._adapters.scipy.methods import METHODS

pytestmark = pytest.mark.slow

START = np.array([-1.0, 2.0])
IS_RECENT = np.lib.NumpyVersion(scipy.__version__) >= "1.16.0"
"""SciPy 1.16 gave "COBYLA" its present codes, and "SLSQP" its multipliers."""


def in_scipy(**call):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return so.minimize(**{key: for_numpy(value) for key, value in call.items()})


def call_of(method):
    call = {"fun": bowl, "x0": START, "method": method, "jac": bowl_grad}
    return call | ({"hess": bowl_hess} if method not in ("bfgs", "cg", "l-bfgs-b") else {})


@pytest.mark.parametrize("method", METHODS)
def test_fields_and_codes(method):
    call = call_of(method) | {"x0": START if method != "dogleg" else -np.ones(2)}
    got, true = ours.minimize(**call), in_scipy(**call | {"tol": 1e-5})
    assert got.success and true.success
    assert true.keys() - got.keys() <= {"final_simplex", "direc"}
    assert_allclose(got.x, true.x, atol=1e-2)
    if "hess" in true:
        assert_allclose(got.hess, bowl_hess(got.x))
    limits = {"tnc": ["maxfun"], "l-bfgs-b": ["maxiter", "maxfun"]}.get(method, ["maxiter"])
    limits += ["maxfev"] if method in ("nelder-mead", "powell", "cobyqa") else []
    for name in limits if IS_RECENT or method != "cobyla" else []:
        cut, true_cut = (f(**call, options={name: 6}) for f in (ours.minimize, in_scipy))
        assert (cut.success, cut.status) == (true_cut.success, true_cut.status), name
        assert "`max_steps`" not in cut.message
    if method == "tnc":  # It has three codes for success.
        assert got.status in (0, 1, 2)
    elif IS_RECENT or method != "cobyla":
        assert got.status == true.status


@pytest.mark.parametrize(
    "method, name",
    [("nelder-mead", "maxfev"), ("powell", "maxfev"), ("cobyla", "maxiter"), ("tnc", "maxfun")],
)
def test_limits_on_evaluations_hold(method, name):
    # This `gtol` is out of reach, so a second solve shares the limit with the first.
    for tolerance in ({}, {"gtol": 0.0}):
        for limit in range(1, 40):
            got = ours.minimize(**call_of(method), options={name: limit, **tolerance})
            assert got.nfev <= limit
        assert got.success


def test_an_unreachable_gtol_takes_no_more_steps_than_allowed():
    def fun(x):
        return jnp.sum(jnp.exp(x) - np.pi * x + jnp.sin(x) / 7)

    for limit in range(0, 60, 3):
        got = ours.minimize(fun, START, method="TNC", tol=1e-300, options={"maxiter": limit})
        assert got.nit <= limit
    assert got.success


def test_a_shared_code_keeps_its_own_message():
    starts = np.array([START, [np.nan, 0]])
    true = in_scipy(**call_of("l-bfgs-b") | {"x0": starts[1]})
    batch = jax.vmap(lambda x0: ours.minimize(**call_of("l-bfgs-b") | {"x0": x0}))(starts)
    lane = jax.tree.map(lambda field: field[1], pickle.loads(pickle.dumps(batch)))
    assert lane.status == true.status == 2 and "NaN" in lane.message
    assert "message" not in jax.tree.map(str, batch)


def test_a_released_pickle_loads():
    """It holds its method's codes where today's holds the outcome."""
    stored = (
        b"ccopy_reg\n_reconstructor\n(ctrjax._adapters.scipy.results\nOptimizeResult\n"
        b"c__builtin__\ndict\n(dVfun\nF1.5\nsVstatus\nI99\nsVmessage\nVStopped.\nstR"
        b"(dVcodes\n(I0\nI1\nI2\nI3\nI4\nI5\nI6\nI99\ntsb."
    )
    old = pickle.loads(stored)
    assert isinstance(old, ours.OptimizeResult) and (old.fun, old.message) == (1.5, "Stopped.")
    assert "`callback`" in jax.tree.map(np.asarray, old).message


@pytest.mark.parametrize("method", METHODS)
def test_documented_options_are_honoured_or_refused(method):
    """None may pass as unknown, which warns. The objective ends each call before it compiles."""
    text = so.show_options("minimize", method, disp=False).partition("Returns\n")[0]
    lines = inspect.cleandoc(text).splitlines()
    heads = [line.partition(" : ")[0] for line in lines if " : " in line and line[0].isalpha()]
    names = [name for head in heads for name in head.split(", ")]
    assert names

    class Reached(Exception):
        pass

    def fun(x):
        raise Reached

    for name in set(names) - inspect.signature(so.minimize).parameters.keys():
        with pytest.raises((Reached, ValueError)) as caught:
            ours.minimize(fun, START, method=method, options={name: 3})
        assert caught.type is Reached or f"`{name}` can't be honoured" in str(caught.value)


def test_unknown_options_and_defaults():
    call = call_of("l-bfgs-b")
    for minimize in (so.minimize, ours.minimize):
        with pytest.warns(so.OptimizeWarning, match="colour") as caught:
            assert minimize(**call, options={"colour": 1}).success
        assert caught[0].filename == __file__
        with pytest.raises(TypeError, match="colour"):
            minimize(**call_of("trust-constr"), options={"colour": 1})
    spelt_out = {"eps": 1e-8, "maxls": 20, "iprint": -1, "disp": None, "maxiter": 100.5}
    assert ours.minimize(**call, options=spelt_out).success


def test_gtol_is_in_the_methods_norm():
    def fun(x):
        return jnp.sum(x**4)

    x0 = np.linspace(1, 1.1, 100)
    assert np.linalg.norm(ours.minimize(fun, x0, method="trust-ncg", tol=1e-3).jac) <= 1e-3
    got = ours.minimize(fun, x0, method="trust-ncg", options={"gtol": 1e-3, "norm": 1})
    assert np.abs(got.jac).sum() <= 1e-3


def parabola(x):
    return (x - 1) ** 2


@pytest.mark.quick
@pytest.mark.parametrize("curvature", [2, [2.0]])
def test_one_variable_may_have_scalar_derivatives(curvature):
    call = {"jac": lambda x: 2 * (x[0] - 1), "hess": lambda x: curvature, "method": "trust-exact"}
    got = ours.minimize(parabola, 3, **call)
    assert got.x.shape == got.jac.shape == (1,) and got.hess.tolist() == [[2]]
    assert_allclose(
        got.x, in_scipy(fun=parabola, x0=3, **call | {"method": "trust-constr"}).x, 1e-3
    )


def test_trust_constr_from_the_solution():
    call = {"fun": parabola, "x0": 1, "hess": lambda x: 2, "method": "trust-constr"}
    call["jac"] = lambda x: 2 * (x - 1)
    got, true = ours.minimize(**call), in_scipy(**call)
    for field in ("success", "status", "nit", "niter", "v", "constr", "jac", "method"):
        assert got[field] == true[field], field


@pytest.mark.parametrize(
    "hess",
    [
        lambda x: scipy.sparse.csr_array(bowl_hess(x)),
        lambda x: scipy.sparse.eye_array(2),
        lambda x: LinearOperator((2, 2), lambda v: bowl_hess(x) @ v, dtype=float),
    ],
)
def test_a_hess_of_scipys_types_gives_way(hess):
    with pytest.warns(UserWarning, match="`hess` can't be traced"):
        got = ours.minimize(bowl, START, method="Newton-CG", hess=hess)
    assert_allclose(got.x, 1)


def test_spellings_of_bounds():
    for bounds in (
        [(None, np.array([0.5])), (np.float32(-3), 0.5)],
        np.array([[-3, 0.5], [-3, 0.5]]),
        so.Bounds([-3], [0.5]),
    ):
        call = call_of("l-bfgs-b") | {"bounds": bounds}
        assert_allclose(ours.minimize(**call).x, in_scipy(**call).x, atol=1e-5)


@pytest.mark.parametrize(
    "mistake",
    [
        {"x0": np.ones((2, 1))},
        {"method": "newton"},
        {"fun": lambda x: x},
        {"bounds": [(0, 1)] * 3},
        {"bounds": [(1, 0)] * 2},
        {"bounds": so.Bounds([0] * 3, 1)},
        {"constraints": {"fun": bowl}},
        {"constraints": {"type": 1, "fun": bowl}},
        {"constraints": {"type": "less", "fun": bowl}},
        {"constraints": {"type": "eq"}},
        {"constraints": [bowl]},
        {"method": "trust-exact", "jac": bowl_grad, "hess": "exact"},
    ],
)
def test_mistakes_raise_as_in_scipy(mistake):
    call = {"fun": bowl, "x0": START} | mistake
    with pytest.raises((ValueError, TypeError, KeyError)) as true:
        in_scipy(**call)
    with pytest.raises(true.type):
        ours.minimize(**call)


TARGET = np.array([2.0, -1.5, 1.0, 3.0, -2.0, 1.0])


def distance(x, target=TARGET):
    return jnp.sum((x - target) ** 2)


def squares(x):
    return jnp.array([x[0] ** 2, x[1] + x[0] ** 2 / 10, x[2] ** 2])


MIXED = so.LinearConstraint(
    [[0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 1, 0]], [1, -1], [1, 5], keep_feasible=[True, False]
)
CONSTRAINED = {
    "fun": distance,
    "x0": np.full(6, 0.25),
    "constraints": [MIXED, so.NonlinearConstraint(squares, [-np.inf, -1, -1], [1, 3, 9])],
    "bounds": so.Bounds(-5, [5, 5, 5, 5, 5, 0.5]),
}
"""Active: an equality, a linear lower limit, a nonlinear one of each kind, and a bound."""


def test_trust_constr_fields():
    call = CONSTRAINED | {"method": "trust-constr"}
    got, true = ours.minimize(**call), in_scipy(**call, tol=1e-10)
    assert got.keys() >= true.keys() and (got.status, got.method) == (1, true.method)
    for name in ("x", "grad", "lagrangian_grad", "optimality", "constr_violation"):
        assert_allclose(got[name], true[name], atol=1e-3, err_msg=name)
    for name in ("constr", "v", "jac"):
        for ours_item, item in zip(got[name], true[name], strict=True):
            assert type(ours_item) is np.ndarray
            assert_allclose(ours_item, item, atol=1e-3, err_msg=name)
    assert got.optimality < 1e-12 and got.niter == got.nit
    assert [bool(n) for n in got.constr_nfev] == [bool(n) for n in true.constr_nfev]
    sparse = ours.minimize(**call, options={"sparse_jacobian": True})
    assert_allclose(sparse.jac[1].toarray(), got.jac[1])


def test_slsqp_multipliers():
    """The inequality of the mixed constraint comes last."""
    got, true = ours.minimize(**CONSTRAINED), in_scipy(**CONSTRAINED, tol=1e-12)
    assert_allclose(got.x, true.x, atol=1e-5)
    assert_allclose(got.multipliers, [-3, 0.8, 0, 1.08, 0, 0, 2, 0], atol=1e-10)
    if IS_RECENT:
        assert_allclose(got.multipliers, true.multipliers, atol=1e-4)


def test_trust_constr_is_traceable():
    """`keep_feasible` has no effect on an equality."""
    on_plane = so.LinearConstraint(np.ones((1, 3)), 1, 1, keep_feasible=True)

    def solve(target):
        result = ours.minimize(distance, np.zeros(3), target, "trust-constr", constraints=on_plane)
        return result.v[0][0], result

    targets = np.array([[1.0, 2, 3], [0, 0, 4]])
    slopes, result = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(targets)
    assert_allclose(result.v[0][:, 0], 2 * (targets.sum(1) - 1) / 3)
    assert_allclose(slopes, 2 / 3)
    assert result.method == "equality_constrained_sqp" and result.status.tolist() == [1, 1]


def test_a_large_constraint_has_no_dense_jacobian():
    size = 1500
    call = {"method": "trust-constr", "bounds": [(-1, 1)], "options": {"maxiter": 0}}
    limits = so.NonlinearConstraint(lambda x: x[1:] * x[:-1], -np.inf, 1)
    got = ours.minimize(jnp.sum, np.full(size, 0.5), constraints=limits, **call)
    assert isinstance(got.jac[0], LinearOperator) and scipy.sparse.issparse(got.jac[1])
    assert_allclose(got.jac[0] @ got.x, 2 * got.constr[0])
    total = got.grad + sum(matrix.T @ v for matrix, v in zip(got.jac, got.v, strict=True))
    assert_allclose(got.lagrangian_grad, total, atol=1e-12)


def test_idle_constraints_keep_their_places():
    idle = [{"type": "ineq", "fun": lambda x: x[:0]}, so.LinearConstraint([1, 2])]
    got = ours.minimize(bowl, START, method="trust-constr", constraints=idle, bounds=so.Bounds())
    assert [v.tolist() for v in got.v] == [[], [0], [0, 0]]
    assert_allclose(got.constr[1], 3)


def test_incompatible_constraints():
    apart = [{"type": "eq", "fun": lambda x, a: x[0] - a, "args": [a]} for a in (0.0, 1.0)]
    for method, status in (("SLSQP", 4), ("trust-constr", 4), ("COBYQA", -1)):
        got = ours.minimize(bowl, START, method=method, constraints=apart)
        assert (got.success, got.status) == (False, status)

"""Each option has an effect, or says that it has none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

import trjax
from trjax import GLTR, Newton, minimize

pytestmark = pytest.mark.slow

X0 = np.array([0.0, 0.5, 3.0])


def bowl(x):
    return jnp.sum(jnp.cosh(x - 1))


def hessian(x):
    return jnp.diag(jnp.cosh(x - 1))


def hvp(x, v):
    return jnp.cosh(x - 1) * v


def trace(**options):
    return jax.eval_shape(lambda: minimize(bowl, X0, **options))


def with_pattern(preconditioner):
    return Newton(GLTR(preconditioner=preconditioner), bandwidth=0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": trjax.LBFGS(), "hvp": hvp}, "`hvp` serves only"),
        ({"method": trjax.BFGS(), "hessian": hessian}, "`hessian` serves only"),
        ({"method": trjax.ModifiedBarrier(), "bounds": (0, 5), "hvp": hvp}, "steps of `LBFGS`"),
        ({"method": Newton(trjax.MoreSorensen(), sparsity=np.eye(3))}, "`sparsity` and"),
        ({"method": with_pattern(None)}, "`GLTR` has none"),
        ({"method": with_pattern(trjax.DiagonalPreconditioner(probes=2))}, "`GLTR` has none"),
        ({"method": with_pattern(trjax.IncompleteCholesky(bandwidth=1))}, "`GLTR` has none"),
        ({"method": Newton(bandwidth=0), "hessian": hessian}, "Pass `hvp` in its place"),
        ({"method": Newton(trjax.Dogleg(), curvature_steps=5)}, "`curvature_steps` has no"),
        ({"method": Newton(GLTR(), curvature_steps=5), "hessian": hessian}, "`curvature_steps`"),
        ({"method": trjax.QuadraticPenalty()}, "no effect without `equality`"),
        ({"method": trjax.AugmentedLagrangian(), "bounds": (0, 5)}, "no effect without `equality`"),
        ({"method": trjax.ModifiedBarrier()}, "no effect without `bounds`"),
        ({"method": trjax.ModifiedBarrier(), "bounds": Bounds(0, 5, True)}, "`keep_feasible`"),
        ({"max_steps": 99.5}, "rounded down to 99"),
        ({"line_search": "off"}, "'off' counts as True"),
        ({"iterates": 50}, "`iterates` is only on or off"),
    ],
)
def test_an_idle_option_warns_at_the_call_and_the_solve_goes_on(options, words):
    for _ in ("compiled", "cached"):
        with pytest.warns(UserWarning, match=words) as seen:
            sol = minimize(bowl, X0, **options)
        assert [warning.filename for warning in seen] == [__file__]
    assert sol.success
    assert_allclose(sol.x, 1, 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"method": Newton(bandwidth=0, curvature_steps=5)},
        {"method": Newton(bandwidth=0), "hessian": hessian, "hvp": hvp},
        {"method": with_pattern(trjax.DiagonalPreconditioner())},
        {"method": trjax.QuadraticPenalty(), "bounds": (0, 5), "linear_equality": (np.ones(3), 3)},
        {"bounds": Bounds(0, 5, True), "max_steps": 1e3, "line_search": 0},
        {"max_steps": np.inf},
    ],
)
def test_an_option_that_serves_at_some_size_is_quiet(options, recwarn):
    trace(**options)
    assert not recwarn


def test_loss_scale_needs_a_loss():
    def residual(x):
        return x - 1

    trjax.least_squares(residual, X0)
    with pytest.warns(UserWarning, match="`loss_scale` has no effect") as seen:
        assert trjax.least_squares(residual, X0, loss_scale=0.1).success
    assert seen[0].filename == __file__
    assert trjax.least_squares(residual, X0, loss="linear", loss_scale=0.1).success


@pytest.mark.parametrize("adapter", [trjax.optax.trust_region, trjax.optimistix.TrustRegion])
def test_the_adapters_warn_too(adapter):
    with pytest.warns(UserWarning, match="`GLTR` has none") as seen:
        adapter(with_pattern(None))
    assert seen[0].filename == __file__


@pytest.mark.parametrize("max_steps", [None, True])
def test_a_step_limit_that_is_no_number_is_refused(max_steps):
    with pytest.raises(TypeError, match="`max_steps` must be a number"):
        trace(max_steps=max_steps)


@pytest.mark.parametrize("name", ["equality", "inequality"])
def test_a_comparison_is_no_constraint(name):
    with pytest.raises(TypeError, match=f"`{name}` must return numbers"):
        trace(**{name: lambda x: (x[1], x[0] <= 0.5)})


def test_bfgs_keeps_to_the_options_of_its_exact_solver():
    def fun(x):
        return jnp.sum(jnp.geomspace(1, 1e3, 8) * (x - 30) ** 2)

    def iterations(**options):
        method = trjax.BFGS(trjax.LowRankExact(**options))
        sol = minimize(fun, np.zeros(8), method=method, radius=1e-2, max_steps=15, history=15)
        return sol.history.subproblem_iters

    tight = iterations(easy_tol=1e-12)
    assert iterations(easy_tol=0.5, hard_tol=0.5).sum() < tight.sum()
    assert iterations(max_steps=1).max() == 1 < tight.max()

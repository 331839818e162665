"""What the Optimistix adapter makes of `options`, and of the other entry points."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from numpy.testing import assert_allclose

import trjax
from tests.inputs.test_minimize_input import exp_with_loop, exp_with_vjp
from trjax.optimistix import TrustRegion


def residual(y, target):
    return jnp.exp(y) - target


def loss(y, target):
    return jnp.sum(residual(y, target) ** 2)


@pytest.mark.parametrize(("exp", "mode"), [(exp_with_vjp, "bwd"), (exp_with_loop, "fwd")])
def test_autodiff_mode(exp, mode):
    options = {"autodiff_mode": mode}
    sol = optx.minimise(lambda y, _: exp(y) - 2 * y, TrustRegion(), 0.0, options=options)
    assert_allclose(sol.value, np.log(2), 1e-13)


def test_least_squares_and_its_derivative():
    def solve(target):
        return optx.least_squares(residual, TrustRegion(), jnp.zeros(2), target).value[1]

    assert_allclose(jax.value_and_grad(solve)(2.0), [np.log(2), 0.5], 1e-12)


@pytest.mark.parametrize("solve", [optx.root_find, optx.fixed_point])
def test_root_finders_refuse_it(solve):
    with pytest.raises(TypeError, match="Use `optimistix.least_squares`"):
        solve(residual, TrustRegion(), jnp.zeros(2), 2.0, throw=False)


def test_other_options_are_not_passed_over_in_silence():
    with pytest.warns(UserWarning, match=r"ignores the `options` \['lower', 'upper'\]") as seen:
        sol = optx.minimise(loss, TrustRegion(), jnp.zeros(2), 2.0, {"lower": 0, "upper": 1})
    assert {warning.filename for warning in seen} == {__file__}
    assert_allclose(sol.value, np.log(2), 1e-12)
    with pytest.raises(ValueError, match='must be "fwd" or "bwd"'):
        optx.minimise(loss, TrustRegion(), jnp.zeros(2), 2.0, {"autodiff_mode": "forward"})
    with pytest.raises(TypeError, match="call `trjax.least_squares`"):
        TrustRegion(trjax.GaussNewton())

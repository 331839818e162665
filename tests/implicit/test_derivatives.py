"""Implicit derivatives, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import trjax
from tests.problems import known_subproblem, rosenbrock
from trjax import minimize, solve_subproblem

pytestmark = pytest.mark.slow


def square_by_closure(theta):
    return minimize(lambda x: (x - theta**2) ** 2, 0.0).x


def batched(function):
    return lambda theta: jax.vmap(function)(jnp.stack([theta, 1.0]))[0]


@pytest.mark.parametrize(
    "order",
    [
        pytest.param((jax.grad, jax.jit, batched), marks=pytest.mark.quick),
        (jax.grad, batched, jax.jit),
        (jax.jit, jax.grad, batched),
        (jax.jit, batched, jax.grad),
        (batched, jax.grad, jax.jit),
        (batched, jax.jit, jax.jacfwd),
    ],
    ids=lambda order: "-".join(t.__name__ for t in order),
)
def test_captured_value_in_every_order(order):
    assert_allclose(order[0](order[1](order[2](square_by_closure)))(3.0), 6, 1e-13)


@pytest.mark.parametrize("n", [3, 150], ids=["dense", "matrix-free"])
def test_point_value_and_aux_to_second_order(n):
    weights = jnp.linspace(1, 2, n)

    def outputs(theta):
        def fun(x, power):
            return jnp.sum(jnp.exp(x) - theta**power * weights * x), theta * x[0]

        sol = minimize(fun, jnp.zeros(n), 1, has_aux=True)
        return jnp.stack([sol.x[-1], sol.value, sol.aux])

    def closed_form(theta):
        x = jnp.log(theta * weights)
        return jnp.stack([x[-1], jnp.sum(theta * weights * (1 - x)), theta * x[0]])

    assert_allclose(jax.jacrev(outputs)(1.5), jax.jacrev(closed_form)(1.5), 1e-10)
    assert_allclose(jax.hessian(outputs)(1.5), jax.hessian(closed_form)(1.5), 1e-9)


def test_start_and_settings_have_no_derivative():
    def solve(x0, radius):
        return minimize(rosenbrock, x0, radius=radius, scale=radius).x.sum()

    assert not np.any(jnp.append(*jax.grad(solve, (0, 1))(jnp.zeros(2), 1.0)))


def test_an_unconverged_solve_has_not_forgotten_its_start():
    def solve(x0):
        return minimize(jnp.cosh, x0, max_steps=1).x

    assert np.isnan([jax.grad(solve)(3.0), jax.jacfwd(solve)(3.0)]).all()


def test_failed_solves_give_nan_and_can_be_masked():
    def solve(theta, max_steps):
        return minimize(lambda x: jnp.cosh(x - theta), 0.0, max_steps=max_steps)

    def masked(theta):
        sol = jax.vmap(solve, (None, 0))(theta, jnp.array([1, 100]))
        return jnp.sum(jnp.where(sol.success, sol.x + sol.value, 0))

    assert np.isnan(jax.jacfwd(lambda t: jnp.stack([solve(t, 1).x, solve(t, 1).value]))(3.0)).all()
    assert np.isnan(jax.grad(lambda t: solve(t, 1).x)(3.0))
    assert_allclose(jax.grad(masked)(3.0), 1, 1e-12)


def test_singular_hessian_gives_the_least_norm():
    def outputs(theta):
        sol = minimize(lambda v: (v[0] + v[1] - theta) ** 2 + theta**2, jnp.zeros(2))
        return sol.x[0], sol.value

    point, value = jax.jacrev(outputs)(3.0)
    assert_allclose(point, 0.5)
    assert_allclose(value, 6)


@pytest.mark.quick
def test_step_at_a_repeated_eigenvalue():
    grad = jnp.array([1.0, 2.0, 2.0])
    u = grad / 3
    by_grad, by_radius = jax.jacrev(lambda g, r: solve_subproblem(2 * jnp.eye(3), g, r).p, (0, 1))(
        grad, 1.0
    )
    assert_allclose(by_grad, -(np.eye(3) - np.outer(u, u)) / 3, atol=1e-14)
    assert_allclose(by_radius, -u, 1e-13)


@pytest.mark.parametrize(("as_product", "order"), [(False, 2), (True, 1)])
def test_step_against_finite_differences(as_product, order):
    @jax.jit
    def outputs(hessian, grad, radius, norm):
        symmetric = (hessian + hessian.T) / 2
        form = (lambda v: symmetric @ v) if as_product else hessian
        step = solve_subproblem(form, grad, radius, norm=norm)
        return step.p, step.value, step.multiplier

    for case in ("interior", "indefinite"):
        known = known_subproblem(np.random.default_rng(0), 4, case)
        inputs = (known.hessian, known.grad, jnp.float64(known.radius), np.eye(4) + 0.1)
        check_grads(outputs, inputs, order=order, eps=1e-6, atol=1e-6, rtol=1e-6)


def test_value_in_the_hard_case():
    # q = −|h|Δ²/2 − g²/(2(1 + |h|)) for H = diag(h, 1) and gradient (0, g).
    def value(h, g, radius):
        return solve_subproblem(jnp.diag(jnp.stack([h, 1.0])), jnp.stack([0.0, g]), radius).value

    assert_allclose(jax.grad(value, (0, 1, 2))(-2.0, 1.0, 1.0), [4 / 9, -1 / 3, -2], 1e-12)


@pytest.mark.parametrize("solver", [trjax.Steihaug(), trjax.Dogleg()], ids=repr)
def test_inexact_steps_refuse(solver):
    with pytest.raises(NotImplementedError, match="can't be differentiated"):
        jax.grad(lambda g: solve_subproblem(jnp.eye(2), g, 1.0, solver=solver).value)(jnp.ones(2))

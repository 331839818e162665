"""Derivatives for each method and kind of constraint, in each mode."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose

import trjax
from tests.problems import known_subproblem
from trjax import LowRank, Penalty, least_squares, minimize, solve_subproblem

pytestmark = pytest.mark.slow

FREE = trjax.Newton(trjax.Steihaug())


def central_difference(function, theta, step=1e-5):
    return (function(theta + step) - function(theta - step)) / (2 * step)


def flat(*outputs):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(outputs)])


def residual(x, theta):
    target = theta * jnp.cos(jnp.arange(len(x)))
    return jnp.append(jnp.sinh(x - target), 0.3 * jnp.sum(x[:3] ** 2) - theta), theta * x[1]


def value(x, theta):
    r, aux = residual(x, theta)
    return r @ r / 2, aux


def constraints(kind, theta, n):
    """Every constraint depends on θ, and some of each inequality or bound are inactive."""
    options = {
        "bounds": (-0.2 * theta, jnp.full(n, 5.0).at[0].set(0.5 * theta**2)),
        "equality": lambda x, t: x[0] * x[1] - 0.1 * t,
        "inequality": lambda x, t: jnp.stack([0.1 * t - x[1] ** 2 - x[3] ** 2, 9 + x[0]]),
        "linear_equality": (jnp.ones((1, n)).at[0, 1].set(theta), theta**2),
    }
    return {name: options[name] for name in kind.split()}


def outputs_of(entry, method, kind, n):
    def outputs(theta):
        function = residual if entry is least_squares else value
        options = constraints(kind, theta, n)
        sol = entry(function, jnp.full(n, 0.3), theta, method=method, has_aux=True, **options)
        return flat(sol.x[:4], sol.value, sol.aux, sol.grad[:4], sol.multipliers)

    return outputs


@pytest.mark.parametrize(
    ("entry", "method", "kind", "n"),
    [
        (minimize, trjax.LSR1(), "", 4),
        pytest.param(minimize, None, "bounds", 4, marks=pytest.mark.quick),
        (minimize, trjax.LBFGS(), "bounds", 4),
        (minimize, trjax.ModifiedBarrier(), "bounds", 4),
        (minimize, FREE, "bounds", 140),
        (minimize, trjax.BFGS(), "linear_equality", 4),
        (minimize, trjax.QuadraticPenalty(), "equality", 4),
        (minimize, None, "bounds equality inequality", 4),
        (minimize, None, "linear_equality inequality", 140),
        (least_squares, None, "", 4),
        (least_squares, None, "bounds", 4),
        (least_squares, None, "equality", 4),
    ],
    ids=lambda item: getattr(item, "__name__", None) or str(item).split("(")[0],
)
def test_forward_reverse_and_second_order(entry, method, kind, n):
    outputs = outputs_of(entry, method, kind, n)

    @jax.jit
    def modes(theta):
        # One solve serves all modes, since compiling it is most of this test's cost.
        def first(theta):
            primal, pull_back = jax.vjp(outputs, theta)
            return primal, jax.vmap(pull_back)(jnp.eye(len(primal)))[0]

        (primal, reverse), (forward, second) = jax.jvp(first, (theta,), (1.0,))
        return jnp.stack([primal, reverse, forward, second])

    (_, reverse, forward, second), differences = modes(0.9), central_difference(modes, 0.9, 1e-4)
    assert_allclose([forward, reverse], 2 * [differences[0]], atol=1e-6)
    assert_allclose(second, differences[1], 1e-6, 1e-6)


def test_through_scan():
    def follow(theta):
        def advance(x, _):
            return minimize(lambda y: (y - theta * x) ** 2, x, bounds=(None, 3.0)).x, None

        return jax.lax.scan(advance, 1.0, length=3)[0]

    slopes = jax.vmap(jax.grad(follow))(jnp.array([1.2, 1.6]))
    assert_allclose(slopes, [3 * 1.2**2, 0], atol=1e-12)


@pytest.mark.parametrize("kind", ["bounds", "inequality"])
def test_a_weakly_active_constraint_gives_the_derivative_of_one_side(kind):
    def outputs(theta):
        options = {"bounds": {"bounds": (0, None)}, "inequality": {"inequality": lambda x: x}}[kind]
        sol = minimize(lambda x: (x - theta) ** 2 + theta, 0.0, **options)
        return jnp.stack([sol.x, sol.value])

    for mode in (jax.jacfwd, jax.jacrev):
        slopes = jax.vmap(mode(outputs))(jnp.array([-1.0, 0.0, 1.0]))
        side = float(slopes[1, 0] > 0.5)
        assert_allclose(slopes, [[0, -1], [side, 1], [1, 1]], atol=1e-9)


def test_a_singular_matrix_free_hessian_gives_nan_in_its_own_lane():
    def first_entry(theta, weight):
        def fun(x):
            return jnp.sum((x[2:] - theta) ** 2) + (x[0] + x[1] - theta) ** 2 + weight * x[1] ** 2

        return minimize(fun, jnp.zeros(200)).x[0]

    slopes = jax.vmap(jax.grad(first_entry), (None, 0))(1.0, jnp.array([0.0, 1.0]))
    assert_allclose(slopes, [np.nan, 1], 1e-9)


def test_a_tangent_solve_that_fails_gives_nan():
    # The start is the minimiser, but conjugate gradients can't solve a system this ill conditioned.
    curvatures = jnp.logspace(0, 14, 200)

    def first_entry(theta):
        return minimize(lambda x: jnp.sum(curvatures * (x - theta) ** 2), jnp.ones(200)).x[0]

    assert np.isnan(jax.jvp(first_entry, (1.0,), (1.0,))[1])


def test_dependent_constraints_leave_the_point_differentiable():
    def solve(theta):
        return minimize(lambda x: x @ x, jnp.zeros(2), linear_equality=(jnp.ones((2, 2)), theta)).x

    assert_allclose(jax.jacfwd(solve)(1.0), 0.5)


KNOWN = known_subproblem(np.random.default_rng(0), 4, "indefinite")
BUMP = np.diag([1.0, 2, 0, -1]) + 0.3
ROWS = np.random.default_rng(1).standard_normal((2, 4))
FORMS = {
    "dense": lambda t: (KNOWN.hessian + t * BUMP, {"equality": ROWS[:1] + t}),
    "sparse": lambda t: (sparse.BCOO.fromdense(KNOWN.hessian + t * BUMP, nse=16), {}),
    "function": lambda t: (lambda v: KNOWN.hessian @ v + t * BUMP @ v, {"solver": trjax.IPSSM()}),
    "low rank": lambda t: (LowRank(1 + t, ROWS.T + t, jnp.stack([t, -1])), {"norm": 1 + t}),
    "penalty": lambda t: (Penalty(KNOWN.hessian + t * BUMP, ROWS + t, t * ROWS[:, 0], t), {}),
    "tiny mu": lambda t: (
        Penalty(KNOWN.hessian + t * BUMP, ROWS + t, 0 * ROWS[:, 0], 1e-16 * t),
        {},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_subproblem(form):
    def outputs(t):
        hessian, options = FORMS[form](t)
        step = solve_subproblem(hessian, KNOWN.grad * (1 + t), KNOWN.radius + t, **options)
        return flat(step.p, step.value, step.multiplier)

    @jax.jit
    def modes(t):
        (primal, reverse), (forward, second) = jax.jvp(
            lambda t: (outputs(t), jax.jacrev(outputs)(t)), (t,), (1.0,)
        )
        return jnp.stack([primal, reverse, forward, second])

    (_, reverse, forward, second), differences = modes(0.2), central_difference(modes, 0.2)
    assert_allclose([forward, reverse], 2 * [differences[0]], 1e-6, 1e-7)
    assert_allclose(second, differences[1], 1e-6, 1e-6)


def test_the_hard_case_follows_its_branch_unless_the_eigenvalue_repeats():
    def outputs(g, second):
        step = solve_subproblem(
            jnp.diag(jnp.stack([-2.0, second, 1.0])), jnp.stack([0.0, 0.0, g]), 1.0
        )
        return jnp.stack([abs(step.p[0]), step.p[2], step.value])

    slopes = jax.vmap(jax.jacrev(outputs), (None, 0))(1.0, jnp.array([5.0, -2.0]))
    assert_allclose(slopes, [[-1 / np.sqrt(72), -1 / 3, -1 / 3], [np.nan, np.nan, -1 / 3]], 1e-10)


def test_tuning_a_penalty_for_each_feature():
    rng = np.random.default_rng(0)
    features, truth = rng.standard_normal((240, 20)), np.repeat([2.0, 0.0], [4, 16])
    labels = np.sign(features @ truth + 0.5 * rng.standard_normal(240))

    def loss(w, rows):
        return jnp.mean(jax.nn.softplus(-labels[rows] * (features[rows] @ w)))

    def validation_loss(log_penalties):
        def fun(w):
            return loss(w, slice(40)) + jnp.exp(log_penalties) @ w**2

        return loss(minimize(fun, jnp.zeros(20)).x, slice(40, None))

    penalties, slope = jnp.full(20, -4.0), jax.jit(jax.value_and_grad(validation_loss))
    first = slope(penalties)[0]
    for _ in range(100):
        last, grad = slope(penalties)
        penalties -= 0.05 * jnp.sign(grad)
    assert last < 0.6 * first and penalties[:4].mean() < penalties[4:].mean() - 2


def test_training_a_model_with_a_subproblem_layer():
    class Controller(eqx.Module):
        gain: eqx.nn.Linear
        hessian: jax.Array

        def __call__(self, signal):
            return solve_subproblem(self.hessian, self.gain(signal), 1.0).p

    keys = jax.random.split(jax.random.key(0), 3)
    teacher = Controller(eqx.nn.Linear(2, 3, key=keys[0]), jnp.diag(jnp.array([0.2, 0.5, 1.0])))
    model = Controller(eqx.nn.Linear(2, 3, key=keys[1]), jnp.eye(3))
    signals = jax.random.normal(keys[2], (64, 2))
    targets, optimiser = jax.vmap(teacher)(signals), optax.adam(0.03)

    @jax.jit
    def train(model, state):
        loss, grad = jax.value_and_grad(lambda m: jnp.mean((jax.vmap(m)(signals) - targets) ** 2))(
            model
        )
        updates, state = optimiser.update(grad, state)
        return optax.apply_updates(model, updates), state, loss

    model, state, first = train(model, optimiser.init(model))
    for _ in range(300):
        model, state, last = train(model, state)
    assert last < 0.01 * first

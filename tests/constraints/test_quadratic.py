"""Quadratic programs: how they are recognised, solved, or left to the general passes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.problems.batches import closed_loop, layers
from trjax import Reason, Status, minimize
from trjax._sparsity.degree import degree_of

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])


def rolled_out(x, step):
    return jax.lax.scan(lambda state, u: (step(state, u),) * 2, 1.0, x)[1]


@pytest.mark.quick
def test_the_degree_is_read_from_the_program():
    a = np.arange(9.0).reshape(3, 3)
    for degree, functions in {
        0: [lambda x: jnp.sin(a)],
        1: [
            lambda x: (jnp.exp(a) @ x)[::-1] / 3 - jnp.cumsum(x)[np.array([0, 0, 2])],
            lambda x: jnp.where(a[0] > 0, x, 0).at[1].add(jnp.mean(x)),
            lambda x: rolled_out(x, lambda state, u: 0.9 * state + u),
        ],
        2: [lambda x: x @ a @ x, lambda x: jnp.sum(x**2), lambda x: x**2.0, jnp.square],
        np.inf: [
            jnp.abs,
            jnp.round,
            jax.nn.relu,
            jax.lax.stop_gradient,
            lambda x: x**2 * x,
            lambda x: 1 / x,
            lambda x: jnp.where(x > 0, x, 0),
            lambda x: x.astype(int) * 1.0,
            lambda x: jnp.asarray(a)[jnp.argmax(x)],
            lambda x: rolled_out(x, lambda state, u: state * u),
        ],
    }.items():
        assert [degree_of(f, jnp.ones(3)) for f in functions] == [degree] * len(functions)


def solve(p, start=0.0, **options):
    return minimize(
        lambda x, p: x @ p.q @ x / 2 + p.c @ x,
        jnp.full_like(p.c, start),
        (p,),
        equality=lambda x, p: p.a @ x - p.b,
        inequality=lambda x, p: p.h - p.g @ x,
        **options,
    )


def one_program(dtype="float64"):
    return jax.tree.map(lambda part: part[0], layers.draw(1, dtype)[:2])


@pytest.mark.quick
@DTYPES
def test_the_matrices_are_formed_once(dtype):
    p, x = one_program(dtype)
    sol = solve(p)
    assert sol.reason == Reason.NEWTON_STEP and sol.stats.hvp_evals == len(x)
    assert_allclose(sol.x, x, atol=1000 * np.finfo(dtype).eps)
    assert_array_equal(sol.multipliers.inequality > 0, np.arange(40) < 12)
    assert_array_equal(solve(p, 1e6).x, sol.x)


def test_neither_the_objective_nor_a_row_has_a_natural_unit():
    p, x = one_program()
    rows = np.logspace(-9, 9, 40)
    steps = solve(p).stats.steps
    for factor in (2.0**-40, 2.0**40):
        sol = solve(p._replace(q=factor * p.q, c=factor * p.c, g=rows[:, None] * p.g, h=rows * p.h))
        assert sol.success and sol.stats.steps == steps
        assert_allclose(sol.x, x, atol=1e-12)


def test_a_solve_in_pieces_takes_the_same_steps():
    p, _ = one_program()
    whole, sol, steps = solve(p, history=True), solve(p, max_steps=0), 0
    assert whole.history.length == whole.stats.steps + 1
    while sol.status == Status.MAX_STEPS:
        sol = solve(p, max_steps=1, state=sol.state)
        steps += sol.stats.steps
    assert sol.success and steps == whole.stats.steps
    assert_allclose(sol.x, whole.x, 1e-13)


def test_a_program_that_is_not_convex_goes_downhill_from_its_start():
    def concave(start):
        return minimize(lambda x: -(x @ x), start, inequality=lambda x: (1 - x, 2 + x))

    assert_allclose(concave(np.array([0.3, -0.3])).x, [1, -2])
    assert_allclose(concave(np.array([-0.3, 0.3])).x, [-2, 1])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_degenerate_linear_program_takes_few_steps(seed):
    """Its rows depend on each other, and two of them pin a variable to its bound."""
    rng = np.random.default_rng(seed)
    supply, demand = (rng.multinomial(4000, np.ones(k) / k) for k in (7, 9))
    costs = rng.integers(1, 5, (7, 9)).astype(float)

    def balances(x):
        return x.sum(axis=1) - supply, x.sum(axis=0) - demand, x[0, 0] + x[0, 1], x[1, 1] - x[0, 0]

    sol = minimize(lambda x: jnp.sum(costs * x), 0 * costs, bounds=(0, 1e5), equality=balances)
    matrix = jax.jacfwd(lambda x: jnp.hstack(balances(x)))(costs).reshape(-1, costs.size)
    peer = scipy.optimize.linprog(costs.ravel(), A_eq=matrix, b_eq=[*supply, *demand, 0, 0])
    assert sol.success and sol.stats.steps <= 20 and sol.stats.hvp_evals < 2 * costs.size
    assert_allclose(sol.value, peer.fun, 1e-12)


@pytest.mark.slow
def test_a_closed_loop_starts_from_a_blank_state_and_then_from_its_plans():
    now, gusts = closed_loop.draw()
    forces, success, steps = jax.jit(closed_loop.by_trjax)(now, gusts)
    assert success.all() and steps[1:].mean() < 0.5 * steps[0]
    for force, gust in zip(forces[:5], gusts, strict=False):
        assert_allclose(closed_loop.plan(now, None).x[:2], force, atol=1e-10)
        now = closed_loop.advance(now, force) + gust

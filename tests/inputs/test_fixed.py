"""The option `fixed`, and bounds by name."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import trjax
from trjax import least_squares, minimize

RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=(20, 4)), RNG.normal(size=20)
START, MASK = np.array([0.5, 2, -1, 3]), np.array([False, True, False, True])
BEST = START.copy()
BEST[~MASK] = np.linalg.lstsq(A[:, ~MASK], Y - A[:, MASK] @ START[MASK])[0]


def residual(x):
    return A @ x - Y


def cost(x):
    return 0.5 * jnp.sum(residual(x) ** 2)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": trjax.LBFGS(), "bounds": (-1.5, 1.5), "scale": [1, 2, 3, 4]},
        {"grad": jax.grad(cost), "hessian": lambda x: A.T @ A},
        {"hvp": lambda x, v: A.T @ (A @ v)},
        {"linear_equality": (np.ones(4), BEST.sum())},
        {"method": trjax.Newton(trjax.Steihaug(preconditioner=lambda v: v / 20))},
        {
            "method": trjax.Newton(
                trjax.Steihaug(preconditioner=trjax.IncompleteCholesky()), sparsity=A.T @ A
            )
        },
    ],
)
def test_the_other_options_still_speak_of_all_the_variables(options):
    sol = minimize(cost, START, fixed=MASK, iterates=True, **options)
    assert sol.success and sum(leaf.size for leaf in sol.state.x) == 2
    assert_allclose(sol.x, BEST, 1e-7)
    assert_array_equal(sol.history.x[1][MASK], START[MASK])
    assert_array_equal(sol.grad[MASK], 0)


def test_a_fit_has_errors_for_the_free_variables_alone():
    sol = least_squares(residual, START, fixed=MASK.tolist(), covariance=True)
    expected, free = np.zeros((4, 4)), A[:, ~MASK]
    expected[::2, ::2] = 2 * cost(BEST) / 18 * np.linalg.inv(free.T @ free)
    assert_allclose(sol.covariance, expected, 1e-10)


def test_new_values_are_not_traced_again_and_resume():
    calls = []

    def counted(p):
        calls.append(1)
        return jnp.cosh(p["x"] - p["c"])

    first = minimize(counted, {"x": 0.0, "c": 1.0}, fixed={"c": True})
    traces = len(calls)
    assert_allclose(minimize(counted, {"x": 0.0, "c": 2.0}, fixed={"c": True}).x["x"], 2)
    assert len(calls) == traces
    again = minimize(counted, {"x": 0.0, "c": 3.0}, fixed={"c": True}, state=first.state)
    assert_allclose([again.x["x"], again.x["c"]], 3)


def test_with_everything_fixed_the_start_is_the_solution():
    sol = minimize(cost, START, fixed=True)
    assert sol.success and sol.multipliers is None
    assert_array_equal(sol.x, START)


def test_a_root_has_a_derivative_in_a_fixed_value():
    def solve(c):
        return trjax.root(lambda p: p[0] ** 2 - p[1], jnp.stack([1, c]), fixed=[False, True]).x

    assert_allclose(jax.jvp(solve, (4.0,), (1.0,)), [[2, 4], [0.25, 1]])


def test_a_traced_mask_gives_the_same():
    sol = jax.jit(lambda mask: minimize(cost, START, fixed=mask, covariance=True, gtol=1e-9))(MASK)
    assert_allclose(sol.x, BEST, 1e-9)
    assert_array_equal(sol.standard_errors == 0, MASK)


def test_one_point_of_a_manifold_anchors_the_others():
    def gaps(x):
        return jnp.sum(x[0] * x[1]) - 0.6, x[1, 2]

    options = {"manifold": trjax.manifolds.Sphere(), "fixed": [True, False]}
    sol = least_squares(gaps, np.eye(3)[:2], covariance="absolute", **options)
    assert_allclose(sol.x, [[1, 0, 0], [0.6, 0.8, 0]], atol=1e-12)
    assert_allclose(sol.standard_errors, [[0, 0, 0], [1, 0.75, 1]], 1e-9)
    with pytest.raises(ValueError, match="whole points"):
        least_squares(gaps, np.eye(3)[:2], **options | {"fixed": np.eye(3, dtype=bool)[:2]})


def test_the_marginals_of_a_long_chain_with_its_first_link_fixed():
    first, start = np.arange(4000)[:, None] == 0, np.zeros((4000, 3))
    blocks = trjax.marginal(lambda x: jnp.diff(x, axis=0), start, of=lambda x: x[:3], fixed=first)
    assert_allclose(blocks[:, 0, 0], [0, 1, 2], 1e-6)


def test_a_dict_names_the_fields_of_a_record_or_a_module():
    class Pair(NamedTuple):
        a: float
        b: float

    sol = minimize(lambda p: (p.a - p.b) ** 2 + p.b**2, Pair(1.0, 5.0), bounds={"b": (2, None)})
    assert_allclose(sol.x, [2, 2])
    line = eqx.nn.Linear(4, "scalar", key=jax.random.key(0))
    sol = least_squares(lambda m: jax.vmap(m)(A) - Y, line, fixed={"bias": True})
    assert_allclose(sol.x.weight[0], np.linalg.lstsq(A, Y - line.bias[0])[0], 1e-9)


def test_bounds_by_name_take_any_spelling_for_each_part():
    start = {"n": 1.0, "w": np.ones(3), "inner": {"a": 1.0, "b": 1.0}, "free": 1.0}
    bounds = {"n": (0.5, None), "w": [(0, 1), (0.1, 1), (None, -1)], "inner": {"b": [0.2, 3]}}
    sol = minimize(lambda p: sum(jnp.sum(x**2) for x in jax.tree.leaves(p)), start, bounds=bounds)
    assert_allclose(np.hstack(jax.tree.leaves(sol.x)), [0, 0, 0.2, 0.5, 0, 0.1, -1], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": {"v": True}}, r"names in `x0` are \['w'\]"),
        ({"fixed": {"w": 1.5}}, "must hold bools"),
        ({"fixed": {"w": [True, False, True]}}, r"has shape \(3,\)"),
        ({"bounds": {"v": (0, 1)}}, "has the key 'v'"),
        ({"bounds": {"w": (1, 0)}}, "lower ≤ upper"),
        ({"bounds": {"w": ((0, 1), (2, 3))}}, "ambiguous"),
    ],
)
def test_misuse(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(lambda p: p["w"] @ p["w"], {"w": np.ones(2)}, **options)

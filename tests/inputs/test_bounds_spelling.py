"""Bounds that could be read in two ways, and objects that only look like bounds."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import trjax

pytestmark = pytest.mark.slow


def residual(x):
    return jnp.hstack(x) - jnp.array([2, 3])


def distance(x):
    return jnp.sum(residual(x) ** 2)


@pytest.mark.parametrize(
    ("bounds", "x0", "documented"),
    [
        ([(0, 0), (10, 10)], [1, 1], [0, 10]),
        ([(0, 1), (9, 10)], [1, 2], [1, 9]),
        ([(0, 0), (None, None)], [1, 1], [0, 3]),
        (([0, 5], [0, 5]), [1, 1], [0, 5]),
        (([0, 4], [1, 5]), (1, 2), [1, 4]),
        ([np.array([0, 5]), np.array([0, 5])], jnp.ones(2), [0, 5]),
    ],
)
@pytest.mark.parametrize(
    ("solve", "fun"), [(trjax.minimize, distance), (trjax.least_squares, residual)]
)
def test_the_less_likely_reading_stays_but_warns(solve, fun, bounds, x0, documented):
    with pytest.warns(UserWarning, match="fixes a variable or shuts out `x0`") as seen:
        assert_allclose(solve(fun, x0, bounds=bounds).x, documented)
    (warning,) = seen
    assert warning.filename == __file__
    # Both spellings are quiet: one keeps the reading, and the other is what was meant.
    spellings = re.findall(r"write `(.*?)`", str(warning.message))
    answers = [tuple(np.round(solve(fun, x0, bounds=eval(text)).x, 9)) for text in spellings]
    assert sorted(answers) == sorted([tuple(documented), (2, 3)])


def test_a_fixed_variable_warns_under_vmap_too():
    def solve(x0):
        return trjax.minimize(distance, x0, bounds=([0, 5], [0, 5])).x

    with pytest.warns(UserWarning, match="fixes a variable"):
        jax.vmap(solve)(jnp.ones((3, 2)))


def test_a_tuple_of_numbers_bounds_the_items_of_a_tuple():
    def fun(x):
        return jnp.sum((jnp.hstack(x) - 2) ** 2)

    sol = trjax.minimize(fun, (np.zeros(2), np.zeros(2)), bounds=(None, (1, None)))
    assert_allclose(sol.x, [[1, 1], [2, 2]])


def test_a_pair_for_each_of_two_arrays_warns():
    def fun(x):
        return jnp.sum((jnp.hstack(x) - 2) ** 2)

    with pytest.warns(UserWarning, match=re.escape("write `((0, 0), (5, 5))`")):
        trjax.minimize(fun, (np.ones(2), 1.0), bounds=[(0, 5), (0, 5)])
    assert_allclose(trjax.minimize(fun, (np.ones(2), 1.0), bounds=((0, 0), (5, 5))).x[0], 2)


@pytest.mark.parametrize(
    ("bounds", "x0", "answer"),
    [
        ([(0, 10), (0, 10)], [1, 1], [2, 3]),
        (([0, 0], [10, 10]), [1, 1], [2, 3]),
        ([(0, 10), (0, 10)], [-1, -1], [2, 3]),
        ([(1, 1), (0, 10)], [1, 1], [1, 3]),
        (optimize.LinearConstraint(np.eye(2), 0, 1), [0, 0], [1, 1]),
        (optimize.LinearConstraint(sparse.eye_array(2), 0, 1), [0, 0], [1, 1]),
    ],
)
def test_the_likelier_reading_is_quiet(bounds, x0, answer):
    assert_allclose(trjax.minimize(distance, x0, bounds=bounds).x, answer)


@pytest.mark.parametrize(
    "bounds",
    [
        optimize.LinearConstraint(np.ones(2), 0, 1),
        optimize.LinearConstraint(2 * np.eye(2), 0, 1),
        optimize.LinearConstraint(sparse.csr_array([[1, 1], [0, 1]]), 0, 1),
        optimize.NonlinearConstraint(np.sum, 0, 1),
        [optimize.LinearConstraint(np.ones(2), 0, 1)] * 2,
    ],
)
def test_a_constraint_is_no_box(bounds):
    with pytest.raises(TypeError, match="pass `inequality=.*`linear_equality="):
        trjax.minimize(distance, np.zeros(2), bounds=bounds)

"""Evenly spaced indices, which trjax reads as slices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax._inputs.closures import convert_closure

X = np.random.default_rng(0).normal(size=(7, 5))


def after_a_long_chain(x):
    index = jnp.arange(3)
    for _ in range(600):
        index = 2 - index
    return x[index]


SLICES = {
    "rows": lambda x: x[jnp.arange(6) + 1],
    "a stride": lambda x: x[np.arange(1, 7, 2), 3],
    "from the end": lambda x: x[jnp.arange(-3, 0)],
    "mapped": lambda x: jax.vmap(lambda i: x[i + 1, :2] * x[i, 3:])(jnp.arange(6)),
    "a grid": lambda x: x[jnp.arange(2, 5)[:, None], jnp.arange(0, 5, 2)[None, :]],
    "take": lambda x: jnp.take(x, jnp.array([1, 4]), axis=1),
    "compiled": lambda x: jax.jit(lambda x, i: x[i])(x, jnp.arange(2, 4)),
}
OTHERS = {
    "uneven": lambda x: x[jnp.array([0, 1, 3])],
    "repeated": lambda x: x[jnp.array([1, 1, 2])],
    "shuffled": lambda x: x[jnp.array([0, 1, 3, 2])],
    "backwards": lambda x: x[jnp.arange(4, 0, -1)],
    "wrapped": lambda x: x[jnp.arange(-1, 3)],
    "a diagonal": lambda x: x[jnp.arange(5), jnp.arange(5)],
    "transposed": lambda x: x[jnp.arange(3)[None, :], jnp.arange(3)[:, None]],
    "clipped": lambda x: x[jnp.arange(4, 9)],
    "filled": lambda x: x.at[jnp.arange(6, 8)].get(mode="fill", fill_value=3.0),
    "found from x": lambda x: x[jnp.argmax(x[:, 0]) + jnp.arange(2)],
    "a long chain": after_a_long_chain,
}


@pytest.mark.quick
@pytest.mark.parametrize("name", [*SLICES, *OTHERS])
def test_values_and_derivatives_are_those_of_the_function_as_written(name):
    written = (SLICES | OTHERS)[name]
    function = convert_closure(written, X)
    x = jnp.asarray(X)
    np.testing.assert_array_equal(function(x), written(x))
    np.testing.assert_array_equal(jax.jacrev(function)(x), jax.jacrev(written)(x))
    assert ("gather" in str(jax.make_jaxpr(function)(x))) == (name in OTHERS)


def test_indices_in_the_arguments_may_change_between_calls():
    def misfit(x, index):
        return jnp.sum(x**2) - 2 * jnp.sum(x[index])

    for index in ([0, 1], [2, 4], [3, 0]):
        solution = trjax.minimize(misfit, np.zeros(5), (np.array(index),), gtol=1e-9)
        np.testing.assert_allclose(solution.x, np.isin(np.arange(5), index), atol=1e-9)


def test_captured_indices_may_differ_between_functions():
    for index in (np.arange(2), np.arange(2, 4)):
        solution = trjax.minimize(
            lambda x, index=index: jnp.sum(x**2) - 2 * jnp.sum(x[index]), np.zeros(5), gtol=1e-9
        )
        np.testing.assert_allclose(solution.x, np.isin(np.arange(5), index), atol=1e-9)

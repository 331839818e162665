"""Sines and cosines, which trjax rewrites so that XLA computes each once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from trjax._inputs.closures import convert_closure


def waves(x):
    _, looped = jax.lax.scan(lambda _, entry: (None, jnp.cos(entry)), None, x)
    return jnp.sum(jnp.sin(x) + jax.jit(jnp.cos)(2 * x) + looped)


@pytest.mark.quick
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_and_derivatives_are_the_closed_forms(dtype):
    x = np.array([0, -0.3, 2, 1e4], dtype)
    function, exact = convert_closure(waves, x), x.astype(float)
    second = -np.sin(exact) - 4 * np.cos(2 * exact) - np.cos(exact)
    assert function(x) == waves(x)
    np.testing.assert_allclose(
        jax.hessian(function)(x), np.diag(second), atol=8 * np.finfo(dtype).eps
    )


def test_odd_arguments_give_what_they_did():
    for x in (jnp.array([-0.0, jnp.inf, jnp.nan]), jnp.array([1 + 2j]), jnp.ones(2, jnp.bfloat16)):
        found, expected = convert_closure(jnp.sin, x)(x), jnp.sin(x)
        assert found.dtype == expected.dtype
        assert jnp.array_equal(1 / found, 1 / expected, equal_nan=True)

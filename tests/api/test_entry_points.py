"""Each constrained method solves a problem with a known answer in every run of the tests."""

import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import trjax


@pytest.mark.quick
@pytest.mark.parametrize("method", [None, trjax.InteriorPoint()])
def test_the_interior_method_projects_on_a_disc_in_a_plane(method):
    sol = trjax.minimize(
        lambda x: jnp.sum((x - jnp.array([3.0, 4.0, 2.0])) ** 2) / 2,
        jnp.zeros(3),
        equality=lambda x: x[2],
        inequality=lambda x: (1 - x[0] ** 2 - x[1] ** 2) / 2,
        method=method,
    )
    assert sol.success
    assert_allclose(sol.x, [0.6, 0.8, 0], atol=1e-10)
    assert_allclose(sol.multipliers.inequality, 4, rtol=1e-8)

"""The optimality test on its own, at points that a solve reaches only by an accident of rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from trjax._loop.domain import Domain
from trjax._loop.review.site import Site
from trjax._loop.review.verdict import Past, review
from trjax._models.objective import Conventions, Objective

TAIL = np.array([1.0, 0, 0, -1])


def on_the_tail(seed, distance):
    """A logistic fit whose baseline category is pure, and its best point this far along `TAIL`."""
    rng = np.random.default_rng(seed)
    is_mixed = np.arange(120) >= 10
    features = np.column_stack([np.ones(120), rng.standard_normal((120, 2)) * [500, 1], is_mixed])
    labels = np.where(is_mixed, np.sign(features[:, 2] + 2 * rng.logistic(size=120)), 1)
    signed = labels[:, None] * features
    rows, z = signed[is_mixed, :3], np.zeros(3)
    for _ in range(10):
        p = scipy.special.expit(-rows @ z)
        z += np.linalg.solve(rows.T * (p * (1 - p)) @ rows, rows.T @ p)
    return signed, np.append(z, 0) + distance * TAIL


@jax.jit
def reviewed(signed, x):
    def fun(x):
        return jnp.sum(jax.nn.softplus(-signed @ x)), None

    objective, start = Objective(fun, Conventions(None, "mixed", 2.0**-52)), jnp.zeros(4)
    point, yes = objective.evaluate(x), jnp.ones((), bool)
    site = Site.at(objective, Domain(), point, jnp.max(jnp.abs(x)), point.value)
    return review(site, Past(start, 100, 0, fun(start)[0], yes), yes)


def test_no_point_far_out_on_a_tail_passes():
    for seed, distance in enumerate(np.geomspace(1e6, 1e14, 400)):
        assert not reviewed(*on_the_tail(seed, distance)).passed, distance


def test_rounding_is_no_reason_to_leap_along_a_tail():
    for seed, distance in enumerate(np.linspace(32, 38, 2000)):
        found = reviewed(*on_the_tail(seed, distance))
        assert not found.passed and jnp.max(jnp.abs(found.point.x)) < 1e6, distance

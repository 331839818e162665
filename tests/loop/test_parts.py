"""The loop takes parts that it wasn't written for."""

import jax
import jax.numpy as jnp
from numpy.testing import assert_allclose

import trjax
from tests.problems import rosenbrock
from trjax._loop.acceptance import Acceptance
from trjax._loop.assembly import Plan


class BelowRecent(Acceptance):
    """A step may go uphill, if it stays below the worst of the last few values."""

    def init(self, point):
        return jnp.full(5, point.value)

    def judge(self, run, step, outcome):
        return outcome._replace(accepted=outcome.point.value < jnp.max(run.standard))

    def remember(self, run, outcome):
        shifted = jnp.append(run.standard[1:], outcome.point.value)
        return jnp.where(outcome.accepted, shifted, run.standard)


def test_another_acceptance_rule_plugs_in(monkeypatch):
    usual = Plan.loop
    monkeypatch.setattr(Plan, "loop", lambda plan: usual(plan)._replace(acceptance=BelowRecent()))
    sol = trjax.minimize(lambda x: rosenbrock(x), [-1.2, 1.0], gtol=1e-9, history=True)
    jax.clear_caches()
    assert sol.success and (jnp.diff(sol.history.value) > 0).any()
    assert_allclose(sol.x, 1, 1e-8)

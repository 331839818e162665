"""A seeded campaign of faults. No method may hang, raise, leave the box or claim a false success.

Set TRJAX_FAULT_SEEDS for a longer run.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import Status, minimize
from trjax._subproblem.conjugate_residuals import ConjugateResiduals

SEEDS = int(os.environ.get("TRJAX_FAULT_SEEDS", "6"))
FAULTS = ("none", "NaN wall", "infinite wall", "noisy value", "kink", "unbounded", "NaN slope")
SETUPS = {
    "Newton": {},
    "conjugate residuals": {"method": trjax.Newton(ConjugateResiduals())},
    "Steihaug": {"method": trjax.Newton(trjax.Steihaug())},
    "GLTR": {"method": trjax.Newton(trjax.GLTR())},
    "IPSSM": {"method": trjax.Newton(trjax.IPSSM())},
    "CGPC": {"method": trjax.Newton(trjax.CGPC())},
    "Dogleg": {"method": trjax.Newton(trjax.Dogleg())},
    "line search": {"line_search": True},
    "LBFGS": {"method": trjax.LBFGS()},
    "LMBFGS": {"method": trjax.LMBFGS(3)},
    "LSR1": {"method": trjax.LSR1()},
    "BFGS": {"method": trjax.BFGS()},
    "Newton in a box": {"bounds": True},
    "LBFGS in a box": {"method": trjax.LBFGS(), "bounds": True},
    "conjugate residuals in a box": {"method": trjax.Newton(ConjugateResiduals()), "bounds": True},
    "barrier": {"method": trjax.ModifiedBarrier(), "bounds": True},
}


def faulty(params, fault, matrix, centre, factor, unit):
    """A convex bowl around `centre`, with one thing wrong. The walls stand between 0 and it."""
    x = params["x"] / unit
    y = jnp.sum(matrix * (x - centre)[None, :], axis=1)
    bowl = jnp.sum(jnp.sqrt(1 + y**2))
    beyond = jnp.sum(x * centre) > 0.5 * jnp.sum(centre**2)
    variants = [
        lambda: bowl,
        lambda: jnp.where(beyond, jnp.nan, bowl),
        lambda: jnp.where(beyond, -jnp.inf, bowl),
        lambda: bowl + 1e-3 * jax.lax.stop_gradient(jnp.sin(1e6 * jnp.sum(x))),
        lambda: bowl + 9 * jnp.abs(x[0] + 0.1),
        lambda: bowl - 9 * jnp.sum(x),
        lambda: bowl + 0 * jnp.sqrt(jnp.where(beyond, 0, 1) * (1 + x[0] ** 2)),
    ]
    return factor * (jax.lax.switch(fault, variants) + jnp.sum(params["empty"]))


true_value, true_gradient = jax.jit(faulty), jax.jit(jax.grad(faulty))


@pytest.mark.slow
@pytest.mark.parametrize("name", SETUPS)
@pytest.mark.parametrize(("n", "dtype"), [(1, "float32"), (4, "float64")])
def test_campaign(name, n, dtype):
    rng = np.random.default_rng(n)
    for fault in list(range(len(FAULTS))) * SEEDS:
        factor, unit = 10.0 ** rng.choice([-12, 0, 12]), 10.0 ** rng.choice([-6, 0, 6])
        matrix = (np.eye(n) + 0.3 * rng.uniform(-1, 1, (n, n))).astype(dtype)
        centre = rng.uniform(1, 3, n).astype(dtype)
        args = (fault, matrix, centre, float(factor), float(unit))
        x0 = {"x": (unit * rng.uniform(-1, 0.4, n)).astype(dtype), "empty": np.zeros(0, dtype)}
        options, limit = dict(SETUPS[name]), np.asarray(2 * unit, dtype)
        if "bounds" in options:
            options["bounds"] = (-limit, limit)
        sol = minimize(faulty, x0, args, max_steps=1000, **options)

        case, x = (FAULTS[fault], factor, unit, sol.message), np.asarray(sol.x["x"])
        assert np.isfinite(x).all() and np.isfinite(sol.value), case
        assert sol.value <= true_value(x0, *args) + 1e-2 * factor, case
        slope = np.asarray(true_gradient(sol.x, *args)["x"], float) * unit / factor
        if "bounds" in options:
            assert (np.abs(x) <= limit).all() and sol.status != Status.UNBOUNDED, case
            slope[np.abs(x) == limit] *= (slope * x > 0)[np.abs(x) == limit]
        if sol.success:
            assert np.abs(slope).max() <= np.finfo(dtype).eps ** 0.5, case
        if FAULTS[fault] == "none":
            assert sol.success, case

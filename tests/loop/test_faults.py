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
from trjax._subproblem.krylov.conjugate_residuals import ConjugateResiduals

pytestmark = pytest.mark.slow

SEEDS = int(os.environ.get("TRJAX_FAULT_SEEDS", "6"))
FAULTS = ("none", "NaN wall", "infinite wall", "noisy value", "kink", "unbounded", "NaN slope")
SETUPS = {
    "Newton": {},
    "conjugate residuals": {"method": trjax.Newton(ConjugateResiduals())},
    "Steihaug": {"method": trjax.Newton(trjax.Steihaug())},
    "GLTR": {"method": trjax.Newton(trjax.GLTR())},
    "IPSSM": {"method": trjax.Newton(trjax.IPSSM())},
    "CGPC": {"method": trjax.Newton(trjax.CGPC())},
    "MoreSorensen": {"method": trjax.Newton(trjax.MoreSorensen())},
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
    "interior point": {"method": trjax.InteriorPoint(), "equality": True},
    "interior point in a box": {"method": trjax.InteriorPoint(), "equality": True, "bounds": True},
    "augmented Lagrangian": {"method": trjax.AugmentedLagrangian(), "equality": True},
    "GaussNewton": {"method": trjax.GaussNewton()},
    "matrix-free GaussNewton": {"method": trjax.GaussNewton(trjax.Steihaug())},
    "penalty": {"method": trjax.QuadraticPenalty(), "equality": True},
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


def tie(params, *args):
    """It holds one more variable to x, and so leaves the minimiser where it is."""
    return (params["tied"] - params["x"][0]) / args[-1]


def faulty_residual(params, fault, matrix, centre, factor, unit):
    """The same faults for a fit. A sum of squares can't be unbounded, so it has no minimiser."""
    x = params["x"] / unit
    y = jnp.arcsinh(jnp.sum(matrix * (x - centre)[None, :], axis=1))
    beyond = jnp.sum(x * centre) > 0.5 * jnp.sum(centre**2)
    variants = [
        lambda: y,
        lambda: jnp.where(beyond, jnp.nan, y),
        lambda: jnp.where(beyond, -jnp.inf, y),
        lambda: y,
        lambda: 1 + jnp.abs(y),
        lambda: jnp.exp(-x),
        lambda: y + 0 * jnp.sqrt(jnp.where(beyond, 0, 1) * (1 + x[0] ** 2)),
    ]
    # In an entry of its own, the noise is in the value alone, as it is in `faulty`.
    noise = jnp.where(fault == 3, 0.05 * jax.lax.stop_gradient(jnp.sin(1e6 * jnp.sum(x))), 0)
    return factor**0.5 * jnp.append(
        jax.lax.switch(fault, variants) + jnp.sum(params["empty"]), noise
    )


def half_squares(params, *args):
    return 0.5 * jnp.sum(faulty_residual(params, *args) ** 2)


VALUE_AND_GRADIENT = {
    False: jax.jit(jax.value_and_grad(faulty)),
    True: jax.jit(jax.value_and_grad(half_squares)),
}


@pytest.mark.parametrize("name", SETUPS)
@pytest.mark.parametrize(("n", "dtype"), [(1, "float32"), (4, "float64")])
def test_campaign(name, n, dtype):
    rng, is_fit = np.random.default_rng(n), "GaussNewton" in name
    solve, fun = (trjax.least_squares, faulty_residual) if is_fit else (minimize, faulty)
    truth = VALUE_AND_GRADIENT[is_fit]
    for fault in list(range(len(FAULTS))) * SEEDS:
        factor, unit = 10.0 ** rng.choice([-12, 0, 12]), 10.0 ** rng.choice([-6, 0, 6])
        matrix = (np.eye(n) + 0.3 * rng.uniform(-1, 1, (n, n))).astype(dtype)
        centre = rng.uniform(1, 3, n).astype(dtype)
        args = (fault, matrix, centre, float(factor), float(unit))
        x0 = {"x": (unit * rng.uniform(-1, 0.4, n)).astype(dtype), "empty": np.zeros(0, dtype)}
        options, limit = dict(SETUPS[name]), np.asarray(2 * unit, dtype)
        if "bounds" in options:
            options["bounds"] = (-limit, limit)
        if "equality" in options:
            options["equality"], x0["tied"] = tie, x0["x"][0]
        sol = solve(fun, x0, args, max_steps=1000, **options)

        case, x = (FAULTS[fault], factor, unit, sol.message), np.asarray(sol.x["x"])
        assert np.isfinite(x).all() and np.isfinite(sol.value), case
        assert sol.value <= truth(x0, *args)[0] + 1e-2 * factor, case
        slope = np.asarray(truth(sol.x, *args)[1]["x"], float) * unit / factor
        if "bounds" in options:
            assert (np.abs(x) <= limit).all() and sol.status != Status.UNBOUNDED, case
            slope[np.abs(x) == limit] *= (slope * x > 0)[np.abs(x) == limit]
        if sol.success:
            assert np.abs(slope).max() <= np.finfo(dtype).eps ** 0.5, case
            assert sol.violation <= np.finfo(dtype).eps ** 0.5, case
        if FAULTS[fault] == "none":
            assert sol.success, case


def test_gtol_holds_though_a_noisy_residual_makes_the_gradient_noisy():
    def residual(x, centre):
        return jnp.arcsinh(x - centre) + 1e-3 * jax.lax.stop_gradient(jnp.sin(1e6 * jnp.sum(x)))

    method = trjax.GaussNewton(trjax.Steihaug())
    for centre in np.random.default_rng(0).uniform(1, 3, (SEEDS, 4)):
        for gtol in (1e-2, 1e-9):
            sol = trjax.least_squares(residual, np.zeros(4), centre, method=method, gtol=gtol)
            gradient = residual(sol.x, centre) / np.sqrt(1 + (sol.x - centre) ** 2)
            assert sol.success == (np.abs(gradient).max() <= gtol)
            assert np.abs(sol.x - centre).max() <= 2e-2

"""Toy experiments: a fit, its errors and every parameter's interval, beside iminuit."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import trjax
from benchmarks.harness.timing import best_of, compile_ahead, dispatch_synchronously, timed
from benchmarks.problems.inference.likelihoods import LIKELIHOODS, Likelihood

_CHECKED = 20


class Toys(NamedTuple):
    seconds: float
    compile_seconds: float
    peers: dict[str, float]
    successes: int
    coverage: np.ndarray
    error_gap: float
    end_gap: float
    """From iminuit at a tight tolerance, relative to the error or to the end's distance."""


def _ours(model: Likelihood, data: Any) -> tuple[Any, ...]:
    cost = model.build(jnp)
    bounds = model.lower, model.upper
    solution = trjax.minimize(cost, model.truth, data, bounds=bounds, covariance=True)
    found = trjax.profile(cost, solution, data)
    return solution.x, solution.standard_errors, found.lower, found.upper, found.success


def _minuit(
    model: Likelihood, cost: Any, data: Any, strategy: int, tol: float = 0.1, **derivatives: Any
) -> Any:
    from iminuit import Minuit

    given = {key: lambda p, f=f: np.asarray(f(p, data)) for key, f in derivatives.items()}
    minuit = Minuit(lambda p: cost(p, data), model.truth, **given)
    minuit.errordef, minuit.strategy, minuit.tol = Minuit.LIKELIHOOD, strategy, tol
    minuit.limits = list(zip(model.lower, model.upper, strict=True))
    minuit.migrad().hesse()
    return minuit.minos() if minuit.valid else minuit


def measure(name: str, number: int) -> Toys:
    import numba

    dispatch_synchronously()
    model, rng = LIKELIHOODS[name], np.random.default_rng(0)
    data = np.stack([model.draw(rng, model.truth) for _ in range(number)])
    call, compile_seconds = compile_ahead(jax.vmap(functools.partial(_ours, model)), data)
    (x, errors, lower, upper, success), seconds = best_of(call, data)

    fast = numba.njit(model.build(np), fastmath=True, error_model="numpy")
    costs = {"Numba": (fast, data), "JAX": (jax.jit(model.build(jnp)), list(jnp.asarray(data)))}
    peers = {}
    for kind, (cost, rows) in costs.items():
        cost(model.truth, rows[0])
        peers[kind] = min(
            timed(lambda: [_minuit(model, cost, row, strategy) for row in rows])[1]  # noqa: B023
            for strategy in (0, 1)
        )

    error_gaps, end_gaps = [], []
    exact = {
        "grad": jax.jit(jax.grad(model.build(jnp))),
        "hessian": jax.jit(jax.hessian(model.build(jnp))),
    }
    for i in range(min(_CHECKED, number)):
        minuit = _minuit(model, fast, data[i], 2, 1e-5, **exact)
        gaps = np.array([(e.lower, e.upper) for e in minuit.merrors.values()]).T
        # Near a limit, `minuit.errors` departs from the roots of this diagonal.
        error_gaps.append(np.abs(errors[i] / np.diag(minuit.covariance) ** 0.5 - 1).max())
        end_gaps.append(np.abs(np.array([lower[i] - x[i], upper[i] - x[i]]) / gaps - 1).max())
    coverage = np.mean((lower <= model.truth[None]) & (model.truth[None] <= upper), axis=0)
    gaps = float(max(error_gaps)), float(max(end_gaps))
    return Toys(seconds, compile_seconds, peers, int(success.sum()), np.asarray(coverage), *gaps)

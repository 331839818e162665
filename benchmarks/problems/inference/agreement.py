"""Errors and intervals beside those of lmfit and statsmodels, as largest relative differences."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

import trjax

Row = tuple[str, str, float, float | None]


def _gap(ours: Any, theirs: Any) -> float:
    return float(np.max(np.abs(np.asarray(ours) / np.asarray(theirs) - 1)))


def _by_lmfit(name: str, curve: Any, truth: list[float], t: np.ndarray, noise: float) -> Row:
    import lmfit

    y = curve(np, truth, t) + noise * np.random.default_rng(0).normal(size=len(t))

    def residual(p: Any) -> Any:
        return curve(jnp, p, t) - y

    solution = trjax.least_squares(residual, np.array(truth), covariance=True)
    found = trjax.profile(residual, solution, level=0.95)
    names = [f"p{i}" for i in range(len(truth))]
    start = lmfit.create_params(**dict(zip(names, truth, strict=True)))
    fitter = lmfit.Minimizer(
        lambda p: curve(np, [p[n].value for n in names], t) - y, start, xtol=1e-14, ftol=1e-14
    )
    fit = fitter.leastsq()
    x, errors = np.array([(fit.params[n].value, fit.params[n].stderr) for n in names]).T
    ends = lmfit.conf_interval(fitter, fit, sigmas=[0.95], min_rel_change=1e-8)
    gaps = np.array([(ends[n][0][1], ends[n][-1][1]) for n in names]).T - x
    ours = np.array([found.lower - solution.x, found.upper - solution.x])
    return name, "lmfit", _gap(solution.standard_errors, errors), _gap(ours, gaps)


def measure() -> list[Row]:
    import statsmodels.api as sm

    warnings.simplefilter("ignore")
    rng, t = np.random.default_rng(1), np.linspace(0.2, 8, 25)
    rows = [
        _by_lmfit(
            "Decay to an offset",
            lambda xp, p, t: p[0] * xp.exp(-p[1] * t) + p[2],
            [3, 0.7, 1],
            t,
            0.1,
        ),
        _by_lmfit("Michaelis-Menten", lambda xp, p, t: p[0] * t / (p[1] + t), [10.0, 3.0], t, 0.4),
    ]
    a = sm.add_constant(rng.normal(size=(300, 3)) * [1, 20, 0.01] + [0, 50, 0])
    score, start = a @ [0.3, 0.5, -0.01, 30], np.zeros(4)

    hits = 1.0 * (score + rng.logistic(size=300) > 0)
    counts = rng.poisson(np.exp(score))
    for name, cost, peer in [
        (
            "Logistic regression",
            lambda w: jnp.sum(jnp.logaddexp(0, a @ w) - hits * (a @ w)),
            sm.Logit(hits, a),
        ),
        (
            "Poisson regression",
            lambda w: jnp.sum(jnp.exp(a @ w) - counts * (a @ w)),
            sm.Poisson(counts, a),
        ),
    ]:
        errors = trjax.minimize(cost, start, covariance=True).standard_errors
        rows.append((name, "statsmodels", _gap(errors, peer.fit(disp=0, tol=1e-12).bse), None))

    y = score + rng.standard_t(2, 300)
    sums = np.array([[0, 1.0, 0, 0.01]]), np.array([0.8])
    peer = sm.GLM(y, a).fit_constrained(sums)
    fit = trjax.least_squares(lambda w: a @ w - y, start, linear_equality=sums, covariance=True)
    rows.append(
        ("Regression with a constraint", "statsmodels", _gap(fit.standard_errors, peer.bse), None)
    )

    peer = sm.RLM(y, a, sm.robust.norms.HuberT()).fit(conv="coefs", tol=1e-13, maxiter=500)
    options: Any = {"loss": "huber", "loss_scale": 1.345 * peer.scale, "covariance": "model"}
    fit = trjax.least_squares(lambda w: a @ w - y, start, **options)
    rows.append(("Huber's regression", "statsmodels", _gap(fit.standard_errors, peer.bse), None))

    y = score + rng.normal(size=300)
    peer = sm.OLS(y, a).fit()
    fit = trjax.least_squares(lambda w: a @ w - y, start, covariance=True)
    found = trjax.profile(lambda w: a @ w - y, fit, level=0.95)
    ends = _gap(np.array([found.lower, found.upper]) - fit.x, peer.conf_int().T - peer.params)
    return [*rows, ("Linear regression", "statsmodels", _gap(fit.standard_errors, peer.bse), ends)]

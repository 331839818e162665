"""Nonlinear fits to noisy data, from starts of all ones and from far away.

A point is right if it is as good as the planted fit, or is another local minimiser, which SciPy
must confirm in float64 with a Hessian that is clearly definite.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import trjax

_POINTS = 24


class Curve(NamedTuple):
    model: Callable[[Any, Any, Any], Any]
    """(xp, parameters, t) ↦ values, where xp is NumPy or `jax.numpy`."""
    draw: Callable[[np.random.Generator, np.ndarray], list[float]]
    """The true parameters for these t."""
    is_geometric: bool = False
    """Whether the t are spaced as doses are."""


def _spread(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _height(rng: np.random.Generator) -> float:
    return _spread(rng, 0.3, 1000)


def _decay(rng: np.random.Generator, t: np.ndarray) -> list[float]:
    height = _height(rng)
    return [rng.choice([-1, 1]) * height, _spread(rng, 2, 8) / t[-1], rng.uniform(0.5, 3) * height]


def _peak(rng: np.random.Generator, t: np.ndarray) -> list[float]:
    height, centre, width = _height(rng), rng.uniform(0.3, 0.7), rng.uniform(0.07, 0.15)
    return [height, centre * t[-1], width * t[-1], rng.uniform(0.1, 1) * height]


CURVES = {
    "saturation": Curve(
        lambda xp, p, t: p[0] * p[1] * t / (1 + p[1] * t),
        lambda rng, t: [_height(rng), _spread(rng, 3, 30) / t[-1]],
        is_geometric=True,
    ),
    "rise": Curve(
        lambda xp, p, t: p[0] * (1 - xp.exp(-p[1] * t)),
        lambda rng, t: [_height(rng), _spread(rng, 2, 8) / t[-1]],
    ),
    "decay": Curve(lambda xp, p, t: p[0] * xp.exp(-p[1] * t) + p[2], _decay),
    "peak": Curve(lambda xp, p, t: p[0] * xp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3], _peak),
    "Hill": Curve(
        lambda xp, p, t: p[0] / (1 + (p[1] / t) ** p[2]),
        lambda rng, t: [_height(rng), _spread(rng, 0.05, 0.3) * t[-1], rng.uniform(1, 3)],
        is_geometric=True,
    ),
    "power law": Curve(
        lambda xp, p, t: p[0] * t ** p[1] + p[2],
        lambda rng, t: [h := _height(rng), rng.choice([-1, 1]) * rng.uniform(0.4, 1.5), h],
        is_geometric=True,
    ),
}
STARTS = ("near", "ones", "far")


class Fit(NamedTuple):
    curve: Curve
    t: np.ndarray
    data: np.ndarray
    truth: np.ndarray
    start: np.ndarray

    def residual(self, p: np.ndarray) -> np.ndarray:
        return self.curve.model(np, p, self.t.astype(float)) - self.data

    def jacobian(self, p: np.ndarray) -> np.ndarray:
        return (
            np.column_stack([self.residual(p + 1e-150j * e).imag for e in np.eye(len(p))]) * 1e150
        )

    def value(self, p: np.ndarray) -> float:
        return float(np.sum(self.residual(np.asarray(p, float)) ** 2))

    def by_scipy(self, start: np.ndarray, method: str = "lm") -> np.ndarray:
        tight: dict[str, Any] = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 1000}
        try:
            return scipy.optimize.least_squares(
                self.residual, np.asarray(start, float), self.jacobian, method=method, **tight
            ).x
        except ValueError:
            return start

    def is_best(self, p: np.ndarray) -> bool:
        return self.value(p) <= 1.001 * self.value(self.by_scipy(self.truth))

    def is_local_minimiser(self, p: np.ndarray) -> bool:
        end = self.by_scipy(p)
        if not (self.value(p) <= 1.001 * self.value(end) and np.allclose(p, end, 0.1, 0)):
            return False

        def slope(u: np.ndarray) -> np.ndarray:
            return end * (self.jacobian(end * u).T @ self.residual(end * u))

        hessian = np.array([slope(1 + h) - slope(1 - h) for h in 1e-6 * np.eye(len(end))]) / 2e-6
        if not np.isfinite(hessian).all():
            return False
        curvatures = np.linalg.eigvalsh(hessian + hessian.T)
        return curvatures[0] > 1e-10 * max(curvatures[-1], self.value(end))


def draw(curve: Curve, start: str, dtype: str, seed: int) -> Fit:
    rng = np.random.default_rng(seed)
    last = _spread(rng, 1, 300)
    grid = np.geomspace(0.01, 1, _POINTS) if curve.is_geometric else np.linspace(0.01, 1, _POINTS)
    t = (last * grid).astype(dtype)
    truth = np.array(curve.draw(rng, t))
    clean = curve.model(np, truth, t.astype(float))
    data = clean + 0.01 * np.ptp(clean) * rng.standard_normal(_POINTS)
    factors = {"near": 1.3, "far": 20}.get(start, 1) ** rng.uniform(-1, 1, len(truth))
    x0 = np.ones_like(truth) if start == "ones" else truth * factors
    return Fit(curve, t, data.astype(dtype), truth, x0.astype(dtype))


@functools.cache
def _batched(name: str, solver: str) -> Callable[..., Any]:
    def residual(p: Any, t: Any, data: Any) -> Any:
        return CURVES[name].model(jnp, p, t) - data

    def solve(start: Any, *args: Any) -> Any:
        if solver == "least_squares":
            return trjax.least_squares(residual, start, args)
        return trjax.minimize(lambda *a: jnp.sum(residual(*a) ** 2), start, args)

    return jax.jit(lambda *arrays: jax.lax.map(lambda row: solve(*row), arrays))


def solve_all(name: str, solver: str, fits: list[Fit]) -> Any:
    columns = zip(*((fit.start, fit.t, fit.data) for fit in fits), strict=True)
    return jax.device_get(_batched(name, solver)(*map(np.stack, columns)))


def _run(start: str, solver: str, dtype: str, seeds: Iterable[int]) -> Iterator[tuple[bool, bool]]:
    """The seeds take the curves in turn."""
    every = list(seeds)
    for number, (name, curve) in enumerate(CURVES.items()):
        fits = [draw(curve, start, dtype, seed) for seed in every[number :: len(CURVES)]]
        sol = solve_all(name, solver, fits)
        for fit, x, success in zip(fits, sol.x, sol.success, strict=True):
            with np.errstate(all="ignore"):
                is_right = fit.is_best(x) or fit.is_local_minimiser(x)
            yield success, is_right


def best_fits(name: str, seeds: int) -> list[int]:
    """How many of the fits from ones and from far away trjax, `lm` and `trf` reach, in float64."""
    fits = [draw(CURVES[name], s, "float64", seed) for s in STARTS[1:] for seed in range(seeds)]
    with np.errstate(all="ignore"):
        peers = ([fit.by_scipy(fit.start, method) for fit in fits] for method in ("lm", "trf"))
        ends = [solve_all(name, "least_squares", fits).x, *peers]
        return [int(sum(map(Fit.is_best, fits, points))) for points in ends]


_JOBS = {
    f"Curves by `{solver}`, from {start}": (start, solver)
    for solver in ("least_squares", "minimize")
    for start in STARTS
}
FAMILIES = {name: functools.partial(_run, start) for name, (start, _) in _JOBS.items()}
SOLVERS = {name: (solver,) for name, (_, solver) in _JOBS.items()}

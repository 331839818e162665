"""Negative log-likelihoods, written once for NumPy, Numba and JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_BINS = np.linspace(0.125, 9.875, 40)
_EVENTS = 500


class Likelihood(NamedTuple):
    build: Callable[[Any], Callable[..., Any]]
    """From the array module to a function of the parameters and the data."""
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    truth: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _draw_counts(rng: np.random.Generator, p: np.ndarray) -> np.ndarray:
    shapes = np.exp([-0.5 * ((_BINS - p[1]) / p[2]) ** 2, -p[4] * _BINS])
    return rng.poisson(p[[0, 3]] @ shapes).astype(float)


def _binned(xp: Any) -> Callable[..., Any]:
    def cost(p: Any, counts: Any) -> Any:
        mean = p[0] * xp.exp(-0.5 * ((_BINS - p[1]) / p[2]) ** 2) + p[3] * xp.exp(-p[4] * _BINS)
        return xp.sum(mean - counts * xp.log(mean))

    return cost


def _unbinned(xp: Any) -> Callable[..., Any]:
    def cost(p: Any, x: Any) -> Any:
        peak = xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) * (p[0] / (p[2] * (2 * np.pi) ** 0.5))
        return -xp.sum(xp.log(peak + xp.exp(-p[3] * x) * ((1 - p[0]) * p[3])))

    return cost


def _draw_events(rng: np.random.Generator, p: np.ndarray) -> np.ndarray:
    is_signal = rng.random(_EVENTS) < p[0]
    return np.where(is_signal, rng.normal(p[1], p[2], _EVENTS), rng.exponential(1 / p[3], _EVENTS))


def _weibull(xp: Any) -> Callable[..., Any]:
    def cost(p: Any, t: Any) -> Any:
        z = p[0] * xp.log(t / p[1])
        return xp.sum(xp.exp(z) - z) - len(t) * xp.log(p[0])

    return cost


LIKELIHOODS = {
    "Peak on a slope, 40 bins": Likelihood(
        _binned,
        _draw_counts,
        np.array([40, 5, 0.5, 100, 0.3]),
        np.array([0, -np.inf, 0.05, 0, -np.inf]),
        np.full(5, np.inf),
    ),
    "Peak among 500 events": Likelihood(
        _unbinned,
        _draw_events,
        np.array([0.25, 5, 0.4, 0.3]),
        np.array([0, -np.inf, 0.05, 0]),
        np.array([1, np.inf, np.inf, np.inf]),
    ),
    "Weibull, 50 lifetimes": Likelihood(
        _weibull,
        lambda rng, p: p[1] * rng.weibull(p[0], 50),
        np.array([1.7, 1200.0]),
        np.zeros(2),
        np.full(2, np.inf),
    ),
}

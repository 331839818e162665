"""Noisy damped cosines, and their least-squares fits to working precision by NumPy alone."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

TIMES = np.linspace(0, 5, 64)
# Amplitude, decay, frequency and phase. The bounds on the decay cut off about a third of the fits.
BOUNDS = np.array([0, 0.25, 0, -np.pi]), np.array([10, 0.55, 10, np.pi])
PERCENTILE = 99
_NOISE = 0.05
_POLISHING_STEPS = 25


class Curves(NamedTuple):
    starts: np.ndarray
    data: np.ndarray
    best: np.ndarray

    def errors(self, found: Any) -> np.ndarray:
        """For the first curves, the largest error in a parameter. NaN counts as infinite."""
        errors = np.abs(np.asarray(found) - self.best[: len(found)]).max(axis=1)
        return np.nan_to_num(errors, nan=np.inf)

    def typical_error(self, found: Any) -> float:
        """A high percentile, since the worst would only tell of a fit in another valley."""
        return float(np.percentile(self.errors(found), PERCENTILE, method="higher"))


def residual(params: Any, data: Any, xp: ModuleType = np) -> Any:
    amplitude, decay, frequency, phase = params
    times = TIMES.astype(data.dtype)
    return amplitude * xp.exp(-decay * times) * xp.cos(frequency * times + phase) - data


def jacobian(params: np.ndarray, _: object = None) -> np.ndarray:
    amplitude, decay, frequency, phase = params
    envelope, angle = np.exp(-decay * TIMES), frequency * TIMES + phase
    cosine, sine = envelope * np.cos(angle), -amplitude * envelope * np.sin(angle)
    return np.stack([cosine, -amplitude * TIMES * cosine, TIMES * sine, sine], axis=-1)


def draw(count: int, bounded: bool = False, dtype: str = "float64") -> Curves:
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.2, 2, -1], [3, 0.6, 4, 1], (count, 4))
    data = residual(truth.T[..., None], rng.normal(0, _NOISE, (count, TIMES.size))).astype(dtype)
    starts = np.clip(truth + rng.uniform(-1, 1, truth.shape) * [0.5, 0.1, 0.3, 0.3], *BOUNDS)
    best = _polish(truth, data.astype(float), *(BOUNDS if bounded else (-np.inf, np.inf)))
    return Curves(starts.astype(dtype), data, best)


def _polish(params: np.ndarray, data: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """Gauss-Newton steps on the variables that no bound holds."""
    for _ in range(_POLISHING_STEPS):
        params = np.clip(params, lower, upper)
        columns = params.T[..., None]
        matrices = jacobian(columns)
        grad = np.einsum("bmn,bm->bn", matrices, residual(columns, data))
        is_free = ~((params <= lower) & (grad > 0) | (params >= upper) & (grad < 0))
        is_coupled = is_free[:, None] & is_free[..., None]
        normal = np.where(is_coupled, matrices.mT @ matrices, np.eye(4))
        params = params - np.linalg.solve(normal, (grad * is_free)[..., None])[..., 0]
    return params

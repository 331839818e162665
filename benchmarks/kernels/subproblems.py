"""Dense trust-region subproblems, made with NumPy alone.

A step p is a global minimiser of g.p + p.Hp/2 on |p| <= radius exactly when, for some multiplier
m >= 0, (H + mI) p = -g, H + mI is positive semidefinite, and m = 0 or |p| = radius. So choosing the
spectrum, the multiplier and the step, and deriving g, gives a problem whose answer is known.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator


@dataclass(frozen=True)
class Subproblem:
    hessian: np.ndarray
    grad: np.ndarray
    radius: float

    def model_value(self, step: np.ndarray) -> float:
        """The model at `step`, in extended precision where the platform has it."""
        p = step.astype(np.longdouble)
        return float(self.grad @ p + p @ (self.hessian @ p) / 2)

    def infeasibility(self, step: np.ndarray) -> float:
        """How far `step` lies outside the region, relative to the radius. NaN stays NaN."""
        length = np.sqrt(np.sum(step.astype(np.longdouble) ** 2))
        return float(np.maximum(length / self.radius - 1, 0))


@dataclass(frozen=True)
class SolvedSubproblem(Subproblem):
    """A subproblem with one of its minimisers. Compare values, as there may be others."""

    step: np.ndarray
    multiplier: float
    value: float

    def scaled(self, model: float = 1.0, length: float = 1.0) -> "SolvedSubproblem":
        """Multiply H and g by `model`, and then g, the radius and the step by `length`."""
        return SolvedSubproblem(
            hessian=self.hessian * model,
            grad=self.grad * model * length,
            radius=self.radius * length,
            step=self.step * length,
            multiplier=self.multiplier * model,
            value=self.value * model * length**2,
        )

    def value_error(self, step: np.ndarray) -> float:
        """The error relative to the optimal value or, if that is 0, to the range of the model."""
        size = abs(self.value) or float(np.linalg.norm(self.hessian, 2)) * self.radius**2
        return abs(self.model_value(step) - self.value) / size


def gaussian(rng: Generator, n: int) -> Subproblem:
    """A random problem of unit radius, with eigenvalues in about [-2, 2] and |g| about 1."""
    entries = rng.standard_normal((n, n))
    hessian = (entries + entries.T) / np.sqrt(2 * n)
    return Subproblem(hessian, rng.standard_normal(n) / np.sqrt(n), 1.0)


def with_known_solution(rng: Generator, n: int, case: str) -> SolvedSubproblem:
    """A random problem of one of `CASES`, for n >= 2."""
    eigenvalues, multiplier, step, slack = CASES[case](rng, n)
    grad = -(eigenvalues + multiplier) * step
    basis, _ = np.linalg.qr(rng.standard_normal((n, n)))
    hessian = (basis * eigenvalues) @ basis.T
    return SolvedSubproblem(
        hessian=(hessian + hessian.T) / 2,
        grad=basis @ grad,
        radius=slack * (float(np.linalg.norm(step)) or 1.0),
        step=basis @ step,
        multiplier=multiplier,
        # The two terms have one sign, so nothing cancels.
        value=float(grad @ step - multiplier * (step @ step)) / 2,
    )


class _Choice(NamedTuple):
    """A solution in the eigenvector basis. The radius is `slack` times the step's length."""

    eigenvalues: np.ndarray
    multiplier: float
    step: np.ndarray
    slack: float = 1.0


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _spectrum(rng: Generator, n: int, lowest: float, copies: int = 1) -> np.ndarray:
    """`copies` of the lowest eigenvalue, then others at gaps that span four decades."""
    gaps = np.sort(10.0 ** rng.uniform(-3, 1, n))
    gaps[:copies] = 0
    return lowest + gaps


def _indefinite(rng: Generator, n: int, excess: float, copies: int = 1) -> _Choice:
    """The multiplier exceeds the least allowed by the fraction `excess`; 0 is the hard case."""
    depth = _log_uniform(rng, 1e-2, 1e1)
    return _Choice(_spectrum(rng, n, -depth, copies), depth * (1 + excess), rng.standard_normal(n))


def _interior(rng: Generator, n: int) -> _Choice:
    eigenvalues = _spectrum(rng, n, _log_uniform(rng, 1e-4, 1))
    return _Choice(eigenvalues, 0.0, rng.standard_normal(n), _log_uniform(rng, 1.001, 1e3))


def _easy_convex(rng: Generator, n: int) -> _Choice:
    eigenvalues = _spectrum(rng, n, _log_uniform(rng, 1e-4, 1))
    return _Choice(eigenvalues, _log_uniform(rng, 1e-6, 1e6), rng.standard_normal(n))


def _repeated(rng: Generator, n: int, excess: float) -> _Choice:
    return _indefinite(rng, n, excess, copies=int(rng.integers(2, n + 1)))


def _singular(rng: Generator, n: int, multiplier: float, slack: float) -> _Choice:
    nullity = int(rng.integers(1, n))
    eigenvalues = _spectrum(rng, n, 0.0, nullity)
    return _Choice(eigenvalues, multiplier, rng.standard_normal(n), slack)


def _zero_gradient_indefinite(rng: Generator, n: int) -> _Choice:
    return _indefinite(rng, n, excess=0.0)._replace(step=np.eye(n)[0])


CASES: dict[str, Callable[[Generator, int], _Choice]] = {
    "interior": _interior,
    "easy, convex": _easy_convex,
    "easy, indefinite": lambda rng, n: _indefinite(rng, n, _log_uniform(rng, 1e-2, 1e6)),
    "hard": lambda rng, n: _indefinite(rng, n, 0.0),
    "nearly hard": lambda rng, n: _indefinite(rng, n, _log_uniform(rng, 1e-15, 1e-4)),
    "repeated, easy": lambda rng, n: _repeated(rng, n, _log_uniform(rng, 1e-2, 1e2)),
    "repeated, hard": lambda rng, n: _repeated(rng, n, 0.0),
    # Rounding H moves the optimum by eps |H| radius^2, so the slack has to stay modest.
    "singular, interior": lambda rng, n: _singular(rng, n, 0.0, rng.uniform(1.1, 3)),
    "singular, boundary": lambda rng, n: _singular(rng, n, _log_uniform(rng, 1e-4, 1e2), 1.0),
    "g = 0, convex": lambda rng, n: _interior(rng, n)._replace(step=np.zeros(n)),
    "g = 0, indefinite": _zero_gradient_indefinite,
}

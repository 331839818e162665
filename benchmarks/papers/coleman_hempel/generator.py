"""The generator of the paper's section 4. A problem is diagonal before it is scrambled."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import brentq

from benchmarks.papers.coleman_hempel.paper import MUS, PROBLEMS_PER_CELL, TABLES

# Residuals are as large as the previous μ. The paper names none before its first.
_PREVIOUS_MU = dict(zip(MUS, (1.0, *MUS), strict=False))


class Optimum(NamedTuple):
    """The solution before the data were rounded. In the hard case `step` is None: there are two."""

    step: np.ndarray | None
    multiplier: float
    value: float


class Instance(NamedTuple):
    hessian: np.ndarray
    jacobian: np.ndarray
    residual: np.ndarray
    mu: float
    grad: np.ndarray
    radius: float
    optimum: Optimum

    def model_value(self, step: np.ndarray) -> float:
        p = step.astype(np.longdouble)
        change = self.jacobian @ p
        penalty = (self.residual + change / 2) @ change / self.mu
        return float(self.grad @ p + p @ (self.hessian @ p) / 2 + penalty)


def instances(number: int) -> Iterator[Instance]:
    """The problems of the table with this number."""
    table, rng = TABLES[number], np.random.default_rng(number)
    for t in table.constraint_counts:
        for mu in MUS:
            for _ in range(PROBLEMS_PER_CELL):
                yield _draw(rng, table.case, table.n, t, mu)


def _draw(rng: Generator, case: str, n: int, t: int, mu: float) -> Instance:
    curvatures, slopes = rng.uniform(-1, 1, (2, n))
    singular = rng.uniform(0.2, 1, t) * rng.choice([-1, 1], t)
    residual = _PREVIOUS_MU[mu] * rng.uniform(-1, 1, t)
    radius = rng.uniform(0, 10)
    if case == "positive definite":
        curvatures[t:] = rng.uniform(0, 1, n - t)
    elif case == "hard":
        if curvatures[t:].min() >= 0:
            curvatures[-1] = rng.uniform(-1, 0)
        slopes[t + np.argmin(curvatures[t:])] = 0

    q, z = _three_reflections(rng, n), _three_reflections(rng, t)
    hessian, jacobian = (q * curvatures) @ q.T, ((q[:, :t] * singular) @ z).T
    grad = q @ slopes
    curvatures[:t] += singular**2 / mu
    slopes[:t] += singular * (z @ residual) / mu
    if case == "saddle point":
        grad, slopes = -jacobian.T @ residual / mu, np.zeros(n)
    optimum = _solve_diagonal(curvatures, slopes, radius, q)
    return Instance((hessian + hessian.T) / 2, jacobian, residual, mu, grad, radius, optimum)


def _three_reflections(rng: Generator, n: int) -> np.ndarray:
    product = np.eye(n)
    for v in rng.uniform(-1, 1, (3, n)):
        product -= np.outer(product @ v, 2 * v / (v @ v))
    return product


def _solve_diagonal(
    curvatures: np.ndarray, slopes: np.ndarray, radius: float, basis: np.ndarray
) -> Optimum:
    pole = max(0.0, -curvatures.min())

    def step_at(excess: float) -> np.ndarray:
        # The floor keeps the step finite at the pole, and zero where the slope is.
        return -slopes / np.maximum(curvatures + pole + excess, 1e-30)

    def overshoot(excess: float) -> float:
        return float(np.linalg.norm(step_at(excess))) - radius

    excess = 0.0
    if overshoot(0) > 0:
        largest = 2 * np.linalg.norm(slopes) / radius
        excess = brentq(overshoot, 0, largest, xtol=1e-300, maxiter=1000)
    step, multiplier = step_at(excess), pole + excess
    is_hard = pole > 0 and excess == 0
    value = float(slopes @ step - multiplier * radius**2) / 2
    return Optimum(None if is_hard else basis @ step, multiplier, value)

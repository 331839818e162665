"""Random diagonal plus low-rank subproblems whose solutions are known.

In the generalised eigenvectors of H and M the problem is diagonal, so the multiplier and the step
can be chosen there, and g derived from them.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.random import Generator

from trjax import LowRank

RANK = 4

_CONVEX_CASES = ("interior", "easy, convex", "g = 0, convex")
_CASES = (*_CONVEX_CASES, "easy, indefinite", "hard", "nearly hard", "g = 0, indefinite")
_DIAGONALS = ("scalar", "general", "proportional to the norm's")
_NORMS = ("none", "diagonal", "low rank")
_FACTORS = ("independent", "dependent", "nearly dependent", "one zero", "all zero")


class Kind(NamedTuple):
    case: str
    diagonal: str
    norm: str
    factors: str


class Instance(NamedTuple):
    hessian: LowRank
    grad: np.ndarray
    radius: float
    norm: LowRank | np.ndarray | None
    dense_hessian: np.ndarray
    dense_norm: np.ndarray
    optimum: float

    def model_value(self, step: np.ndarray) -> float:
        p = np.asarray(step, np.longdouble)
        return float(self.grad @ p + p @ (self.dense_hessian @ p) / 2)

    def infeasibility(self, step: np.ndarray) -> float:
        p = np.asarray(step, np.longdouble)
        return float(np.maximum(np.sqrt(p @ (self.dense_norm @ p)) / self.radius - 1, 0))


def kinds() -> Iterator[Kind]:
    for kind in itertools.starmap(Kind, itertools.product(_CASES, _DIAGONALS, _NORMS, _FACTORS)):
        # The diagonal is positive, so without factors H is convex.
        if kind.factors != "all zero" or kind.case in _CONVEX_CASES:
            yield kind


def draw(rng: Generator, n: int, kind: Kind) -> Instance:
    units = np.ones(n) if kind.norm == "none" else 10 ** rng.uniform(-1, 1, n)
    low_rank_norm = LowRank(units, rng.standard_normal((n, 2)), np.diag([3.0, 0.1]))
    norm = {"none": None, "diagonal": units, "low rank": low_rank_norm}[kind.norm]
    m = _dense(low_rank_norm) if kind.norm == "low rank" else np.diag(units)
    is_convex = kind.case in _CONVEX_CASES
    while True:
        hessian = _hessian(rng, kind, units)
        h = _dense(hessian)
        values, vectors = scipy.linalg.eigh(h, m)
        if is_convex or values[0] < -1e-2:
            break

    multiplier = _multiplier(rng, kind.case, values[0])
    step = rng.standard_normal(n)
    radius = float(np.linalg.norm(step))
    if kind.case.startswith("g = 0"):
        step = np.zeros(n) if is_convex else radius * np.eye(n)[0]
    grad = -(values + multiplier) * step
    return Instance(
        hessian=hessian,
        grad=m @ vectors @ grad,
        radius=radius if multiplier > 0 else 2 * radius,
        norm=norm,
        dense_hessian=h,
        dense_norm=m,
        optimum=float(grad @ step - multiplier * (step @ step)) / 2,
    )


def _multiplier(rng: Generator, case: str, lowest: float) -> float:
    if case == "easy, convex":
        return 10 ** rng.uniform(-4, 2)
    excess = {
        "easy, indefinite": 10 ** rng.uniform(-2, 2),
        "nearly hard": 10 ** rng.uniform(-13, -4),
    }
    return max(-lowest, 0) * (1 + excess.get(case, 0))


def _hessian(rng: Generator, kind: Kind, units: np.ndarray) -> LowRank:
    n, level = len(units), 10 ** rng.uniform(-1, 1)
    diagonals = (level, 10 ** rng.uniform(-2, 1, n), level * units)
    root = rng.standard_normal((RANK, RANK))
    weights = root @ root.T if kind.case in _CONVEX_CASES else root + root.T - 3 * np.eye(RANK)
    return LowRank(diagonals[_DIAGONALS.index(kind.diagonal)], _factors(rng, n, kind), weights)


def _factors(rng: Generator, n: int, kind: Kind) -> np.ndarray:
    factors = rng.standard_normal((n, RANK))
    match kind.factors:
        case "dependent":
            factors[:, -1] = factors[:, 0] - factors[:, 1]
        case "nearly dependent":
            factors[:, -1] = factors[:, 0] + 10 ** rng.uniform(-12, -3) * factors[:, -1]
        case "one zero":
            factors[:, -1] = 0
        case "all zero":
            factors[:] = 0
    return factors


def _dense(matrix: LowRank) -> np.ndarray:
    low_rank = matrix.factors @ matrix.weights @ matrix.factors.T
    return matrix.diagonal * np.eye(len(low_rank)) + (low_rank + low_rank.T) / 2

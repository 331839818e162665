"""Fit one set from both of its starts, and count the digits that agree with NIST's."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jax import Array

import trjax
from benchmarks.problems.nist import datasets
from benchmarks.problems.nist.models import MODELS

CERTIFIED_DIGITS = 11


class Run(NamedTuple):
    name: str
    start: int
    status: str
    steps: int
    digits: float
    error_digits: float


def fit(path: Path) -> list[Run]:
    dataset, model = datasets.read(path), MODELS[path.stem]

    def residual(b: Array, response: Array, predictors: Array) -> Array:
        return model(b, *predictors) - response

    runs = []
    for number, start in enumerate(dataset.starts, 1):  # The second reuses the compiled solve.
        args = (dataset.response, dataset.predictors)
        solution = trjax.least_squares(residual, start, args, covariance=True)
        runs.append(
            Run(
                name=path.stem,
                start=number,
                status=trjax.Status(int(solution.status)).name,
                steps=int(solution.stats.steps),
                digits=_digits(solution.x, dataset.parameters),
                error_digits=_digits(solution.standard_errors, dataset.standard_errors),
            )
        )
    return runs


def _digits(found: Array, certified: np.ndarray) -> float:
    """The log relative error of the worst entry."""
    error = np.nan_to_num(np.abs(np.asarray(found) / certified - 1).max(), nan=1.0)
    return abs(float(np.log10(np.clip(error, 10.0**-CERTIFIED_DIGITS, 1))))

"""The solves behind one row of the report."""

import math
from typing import NamedTuple

import numpy as np

import trjax
from benchmarks.papers.yang import paper
from benchmarks.papers.yang.problems import PROBLEMS

MAX_STEPS = 10_000
# Some of the paper's runs overshoot its tolerance, so stopping there would not match them.
TIGHT_TOLERANCE = paper.TOLERANCE / 10


class Run(NamedTuple):
    evaluations: int
    grad_norm: float
    value: float
    status: str


class Runs(NamedTuple):
    tight: Run
    """L-MBFGS to `TIGHT_TOLERANCE`."""
    on_budget: Run | None
    """L-MBFGS with no more evaluations than the paper took."""
    modified: Run
    plain: Run
    """These two go to the paper's tolerance."""


def measure(row: paper.Row) -> Runs:
    _, fun, start = PROBLEMS[row.problem]

    def solve(method: type, tolerance: float, max_steps: int = MAX_STEPS) -> Run:
        solution = trjax.minimize(
            fun,
            start(row.n),
            method=method(memory=paper.MEMORY),
            gtol=tolerance / math.sqrt(row.n),  # A max norm this small bounds the 2-norm.
            max_steps=max_steps,
        )
        return Run(
            evaluations=int(solution.stats.value_evals),
            grad_norm=float(np.linalg.norm(solution.grad)),
            value=float(solution.value),
            status=trjax.Status(int(solution.status)).name,
        )

    budget = row.evaluations
    return Runs(
        tight=solve(trjax.LMBFGS, TIGHT_TOLERANCE),
        on_budget=None if budget is None else solve(trjax.LMBFGS, TIGHT_TOLERANCE, budget - 1),
        modified=solve(trjax.LMBFGS, paper.TOLERANCE),
        plain=solve(trjax.LBFGS, paper.TOLERANCE),
    )

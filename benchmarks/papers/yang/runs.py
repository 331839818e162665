"""The solves behind one row of the report."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import numpy as np

import trjax
from benchmarks.papers.yang import paper, printed
from benchmarks.papers.yang.problems import PROBLEMS

MAX_STEPS = 2000
STARTS, SPREAD = 20, 0.01
"""The paper's start, and others that differ from it by a factor within this of 1."""


class Run(NamedTuple):
    evaluations: int
    grad_norm: float
    value: float
    success: bool


class Runs(NamedTuple):
    on_values: Run | None
    """L-MBFGS with no more evaluations than the paper took of f."""
    first_met: int | None
    """The fewest of those evaluations after which it is as good as the paper's end, if any."""
    as_printed: int
    """The settings with which the printed method is that good within the paper's iterations."""
    modified: list[Run]
    plain: list[Run]
    """These two go from each start to the paper's gradient norm in this row."""


def measure(row: paper.Row) -> Runs:
    _, fun, start = PROBLEMS[row.problem]

    @functools.partial(jax.jit, static_argnums=0)
    def minimize(method: type, x0: jax.Array, gtol: float, max_steps: int) -> trjax.Solution:
        return trjax.minimize(fun, x0, method=method(paper.MEMORY), gtol=gtol, max_steps=max_steps)

    def solve(method: type, factor: float, tolerance: float, max_steps: int) -> Run:
        gtol = tolerance / math.sqrt(row.n)  # A max norm this small bounds the 2-norm.
        sol = minimize(method, factor * np.asarray(start(row.n)), gtol, max_steps)
        grad_norm = float(np.linalg.norm(sol.grad))
        return Run(int(sol.stats.value_evals), grad_norm, float(sol.value), bool(sol.success))

    cut_short = [solve(trjax.LMBFGS, 1, 0.0, steps) for steps in range(row.evaluations or 0)]
    met = [run.evaluations for run in cut_short if row.is_met(run.grad_norm, run.value)]
    evaluate, as_printed = jax.jit(jax.value_and_grad(fun)), 0
    for setting in printed.SETTINGS:
        path = printed.iterates(lambda x: jax.device_get(evaluate(x)), start(row.n), *setting)
        as_printed += any(row.is_met(*end) for end in itertools.islice(path, row.gradients or 0))
    factors = [1, *np.random.default_rng(0).uniform(1 - SPREAD, 1 + SPREAD, STARTS - 1)]
    races = [
        [solve(method, factor, row.grad_norm, MAX_STEPS) for factor in factors]
        for method in (trjax.LMBFGS, trjax.LBFGS)
    ]
    return Runs(cut_short[-1] if cut_short else None, min(met, default=None), as_printed, *races)

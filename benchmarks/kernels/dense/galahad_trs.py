"""GALAHAD's `trs`, run in a worker of its own because it can end the process."""

from collections.abc import Sequence

import numpy as np

from benchmarks.harness import galahad_setup
from benchmarks.harness.timing import timed
from benchmarks.kernels.subproblems import Subproblem

# Its `dense_factorization` option. Diagonalising H first is far quicker for small n, and repeated
# Cholesky factorisation for large n, so both are timed.
MODES = {"Cholesky": 0, "eigenvalues": 1}


def solve(problems: Sequence[Subproblem], mode: str) -> tuple[np.ndarray, float]:
    """The steps and the seconds spent on solves alone, without set-up or packing."""
    trs = galahad_setup.load("trs")
    n = problems[0].grad.size
    lower = np.tril_indices(n)
    entries = n * (n + 1) // 2
    calls = [(n, p.radius, 0.0, p.grad, entries, p.hessian[lower]) for p in problems]

    options = trs.initialize()
    options.update(galahad_setup.DENSE_SOLVERS, dense_factorization=MODES[mode])
    trs.load(n, "dense", entries, None, None, None, options)
    try:
        steps, seconds = timed(lambda: [trs.solve_problem(*call) for call in calls])
        return np.array(steps), seconds
    finally:
        trs.terminate()

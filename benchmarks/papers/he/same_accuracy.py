"""The products that a public solver needs for a step as good as a given one."""

import jax
import numpy as np

import trjax
from benchmarks.papers.he import paper
from benchmarks.papers.he.examples import Example, paper_error

_TOLERANCES = 10 ** -np.arange(1, 12.5, 0.5)
# Model values closer than this differ by rounding alone.
_ROUNDING = 1e-14


def products(solver: type, example: Example, radius: float, value: float) -> int | None:
    """At the loosest `rtol` whose step passes the paper's test and reaches `value`, if any does."""
    hessian = jax.tree_util.Partial(Example.product, example)
    c_norm = np.linalg.norm(example.c)
    for rtol in _TOLERANCES:
        # As an array the tolerance is traced, so one compilation serves them all.
        step = trjax.solve_subproblem(hessian, example.c, radius, solver=solver(np.asarray(rtol)))
        x = np.asarray(step.p)
        passes = paper_error(x, example.product(x) + example.c, radius, c_norm) <= paper.TOLERANCE
        if passes and example.value_on_boundary(x, radius) <= value + _ROUNDING * abs(value):
            return int(step.stats.hvp_evals)
    return None

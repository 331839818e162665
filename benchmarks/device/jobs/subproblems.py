"""A batch of dense subproblems with known solutions, hard cases among them.

The error is the worst lane's, in the model's value or in the step's length beyond the radius.
"""

import itertools

import jax
import numpy as np
from jax import Array

import trjax
from benchmarks.device.job import OURS, Job
from benchmarks.kernels.subproblems import with_known_solution

_VARIABLES = 16
_CASES = ("interior", "easy, convex", "easy, indefinite", "hard", "nearly hard")
_TOLERANCES = {"float32": 1e-3, "float64": 1e-9}


def build(is_small: bool, dtype: str) -> Job:
    lanes, rng = 200 if is_small else 10_000, np.random.default_rng(0)
    cases = itertools.islice(itertools.cycle(_CASES), lanes)
    problems = [with_known_solution(rng, _VARIABLES, case) for case in cases]

    def error(steps: np.ndarray) -> float:
        pairs = zip(problems, steps, strict=True)
        return np.max([(problem.value_error(p), problem.infeasibility(p)) for problem, p in pairs])

    columns = zip(*((p.hessian, p.grad, p.radius) for p in problems), strict=True)
    inputs = tuple(np.array(column, dtype) for column in columns)
    size = f"{lanes:,} × {_VARIABLES} variables"
    return Job(size, inputs, {OURS: jax.vmap(_solve)}, error, _TOLERANCES[dtype])


def _solve(hessian: Array, grad: Array, radius: Array) -> tuple[Array, Array]:
    step = trjax.solve_subproblem(hessian, grad, radius)
    return step.p, step.success

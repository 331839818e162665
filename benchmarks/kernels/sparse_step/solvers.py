"""One solve by each solver, in a worker."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from benchmarks.harness import galahad_setup
from benchmarks.harness.timing import Compiled, best_of, compile_ahead, timed
from benchmarks.kernels.sparse_step import problems

_START, _PRODUCT, _RESET = 1, 3, 5
_RESIDUAL = np.finfo(float).eps ** 0.75
"""Beside the gradient. It is where trjax's Lanczos steps stop."""


class Result(NamedTuple):
    value: float
    seconds: float
    success: bool
    compile_seconds: float = 0.0


def with_trjax(graph: str, case: str) -> Result:
    problem, compiled = problems.make(graph, case), _compile(graph)
    arrays = jax.device_put((problem.hessian.data, problem.grad, np.float64(problem.radius)))
    step, seconds = best_of(compiled.call, *arrays, repeats=2)
    return Result(problem.value(np.asarray(step.p)), seconds, bool(step.success), compiled.seconds)


@functools.lru_cache(maxsize=1)
def _compile(graph: str) -> Compiled:
    import trjax  # Only the worker needs it.

    hessian, grad, radius = problems.make(graph, problems.CASES[0])
    indices = jax.device_put(np.stack(hessian.tocoo().coords, axis=1))

    def solve(data: Any, grad: Any, radius: Any) -> Any:
        return trjax.solve_subproblem(BCOO((data, indices), shape=hessian.shape), grad, radius)

    return compile_ahead(solve, hessian.data, grad, np.float64(radius))


def with_trs(graph: str, case: str) -> Result:
    """The analysis of the pattern is left out of its time, as it is out of trjax's."""
    trs, problem = galahad_setup.load("trs"), problems.make(graph, case)
    lower, size = scipy.sparse.tril(problem.hessian).tocoo(), len(problem.grad)
    options = trs.initialize()
    trs.load(size, "coordinate", lower.nnz, *lower.coords, None, options)
    call = (size, problem.radius, 0.0, problem.grad, lower.nnz, lower.data)
    try:
        step, seconds = timed(lambda: trs.solve_problem(*call))
        inform = trs.information()
        seconds -= inform["time"]["clock_analyse"]
        return Result(problem.value(step), seconds, inform["status"] == 0)
    finally:
        trs.terminate()


def with_trek(graph: str, case: str) -> Result:
    """The extended Krylov method, which factors once. Its analysis is left out too."""
    trek, problem = galahad_setup.load("trek"), problems.make(graph, case)
    lower, size = scipy.sparse.tril(problem.hessian).tocoo(), len(problem.grad)
    options = trek.initialize() | {"stop_residual": _RESIDUAL * np.linalg.norm(problem.grad)}
    trek.load(size, "coordinate", lower.nnz, *lower.coords, None, options)
    call = (size, lower.nnz, lower.data, problem.grad, problem.radius)
    try:
        step, seconds = timed(lambda: trek.solve_problem(*call))
        inform = trek.information()
        seconds -= inform["sls_inform"]["time"]["clock_analyse"]
        return Result(problem.value(step), seconds, inform["status"] == 0)
    finally:
        trek.terminate()


def with_gltr(graph: str, case: str) -> Result:
    """Its products are SciPy's. The Python interface loses the step, so its own value is taken."""
    gltr, problem = galahad_setup.load("gltr"), problems.make(graph, case)
    size = len(problem.grad)

    def solve() -> int:
        status, residual, v = _START, problem.grad.copy(), np.zeros(size)
        while status > 0:
            status, _, residual, v = gltr.solve_problem(status, size, problem.radius, residual, v)
            if status == _PRODUCT:
                v = problem.hessian @ v
            elif status == _RESET:
                residual = problem.grad.copy()
        return status

    gltr.load_options(gltr.initialize() | {"stop_relative": _RESIDUAL})
    try:
        status, seconds = timed(solve)
        return Result(gltr.information()["obj"], seconds, status == 0)
    finally:
        gltr.terminate()

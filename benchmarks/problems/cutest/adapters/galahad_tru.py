"""GALAHAD's `tru` with compiled derivatives. From Python it takes the Hessian only as a matrix."""

import math

import numpy as np

from benchmarks.harness import galahad_setup
from benchmarks.problems.cutest.records import TIME_LIMIT
from benchmarks.problems.cutest.task import PEER_MAX_STEPS, Outcome, Prepared, Task

_STATUS = {-7: "unbounded", -16: "ill-conditioned", -17: "step too small", -19: TIME_LIMIT}
# Up to this size LAPACK beats its sparse factorisation.
_DENSE_SIZE = 200


def prepare(task: Task, *, direct: bool) -> Prepared:
    """`direct` factors the Hessian. Else it runs GLTR with a diagonal preconditioner."""
    tru = galahad_setup.load("tru")
    hessian, n = task.sparse_hessian, task.problem.n
    if hessian is None:
        return Prepared.refusal(task)
    counts = dict.fromkeys(("steps", "value_evals", "grad_evals", "hvp_evals"), 0)
    converged_at: list[np.ndarray] = []

    def value(x: np.ndarray) -> float:
        counts["value_evals"] += 1
        result = float(np.asarray(task.value.call(x)))
        return math.inf if math.isnan(result) else result

    def grad(x: np.ndarray) -> np.ndarray:
        counts["grad_evals"] += 1
        result = np.array(task.grad.call(x))
        if np.abs(result).max() <= task.gtol:
            converged_at.append(x.copy())
            result[:] = 0  # This ends the solve, whose own test is on another norm.
        return result

    def entries(x: np.ndarray) -> np.ndarray:
        counts["hvp_evals"] += hessian.products
        return np.array(hessian.entries.call(x))

    def set_up() -> None:
        counts.update(dict.fromkeys(counts, 0))
        converged_at.clear()
        options = tru.initialize()
        options.update(
            maxit=PEER_MAX_STEPS,
            alive_unit=0,  # Else it looks for a file on the disk at every step.
            stop_g_absolute=0.0,
            stop_g_relative=0.0,
            maximum_radius=1e100,
            clock_time_limit=task.time_limit,
            subproblem_direct=direct,
        )
        if n <= _DENSE_SIZE:
            options["trs_options"].update(galahad_setup.DENSE_SOLVERS)
        tru.load(n, "coordinate", len(hessian.rows), hessian.rows, hessian.columns, None, options)

    def solve() -> np.ndarray:
        x = np.array(task.problem.x0)
        try:
            return tru.solve(n, len(hessian.rows), x, value, grad, entries)[0]
        except RuntimeError:  # Its status says why, and x holds its last point.
            return x

    def read(x: np.ndarray) -> Outcome:
        report = tru.information()
        counts["steps"] = report["iter"]
        if converged_at:
            return Outcome(converged_at[0], True, "converged", dict(counts))
        status = _STATUS.get(report["status"], f"status {report['status']}")
        return Outcome(x, False, status, dict(counts))

    seconds = task.value.seconds + task.grad.seconds + hessian.entries.seconds
    return Prepared(solve, seconds, read, set_up, tru.terminate)

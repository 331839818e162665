"""SciPy's methods for general constraints, with exact compiled derivatives."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult, minimize

from benchmarks.harness.timing import Compiled
from benchmarks.problems.cutest.task import PEER_MAX_STEPS, Outcome, Prepared, Task

# What trust-constr reports of its own KKT residual. Without inequalities it has no barrier.
_RESIDUALS = ("optimality", "constr_violation", "barrier_parameter")
# SLSQP can circle at a solution until the time limit, which would count as a failure.
_SLSQP_MAX_STEPS = 500


def prepare_trust_constr(task: Task) -> Prepared:
    hessians = {kind: task.constraint_hessian(kind) for kind in task.constraints}
    constraints = [
        NonlinearConstraint(
            _on_numpy(c.value),
            0,
            0 if kind == "equality" else np.inf,
            jac=_on_numpy(c.jacobian),
            hess=_on_numpy(hessians[kind]),
        )
        for kind, c in task.constraints.items()
    ]
    # Its `gtol` ignores the barrier parameter and ends far inside, so the callback does the test.
    options = {"gtol": 0.0, "xtol": 1e-14}
    keywords = {"hess": _on_numpy(task.hessian), "constraints": constraints}
    parts = [
        task.hessian,
        *hessians.values(),
        *(part for c in task.constraints.values() for part in c),
    ]
    return _prepare(task, "trust-constr", options, keywords, parts)


def prepare_slsqp(task: Task) -> Prepared:
    types = {"equality": "eq", "inequality": "ineq"}
    constraints = [
        {"type": types[kind], "fun": _on_numpy(c.value), "jac": _on_numpy(c.jacobian)}
        for kind, c in task.constraints.items()
    ]
    parts = [part for c in task.constraints.values() for part in (c.value, c.jacobian)]
    # It tests the change in the value, which is about the square of the gradient.
    options = {"ftol": task.solver_gtol**2, "maxiter": _SLSQP_MAX_STEPS}
    return _prepare(task, "SLSQP", options, {"constraints": constraints}, parts)


def _prepare(
    task: Task,
    method: str,
    options: dict[str, float],
    keywords: dict[str, Any],
    parts: list[Compiled],
) -> Prepared:
    x0, value, grad = task.start, _on_numpy(task.value), _on_numpy(task.grad)
    bounds = task.problem.bounds and Bounds(*task.problem.bounds)

    def has_converged(result: OptimizeResult) -> bool:
        residual = max(result.get(name, 0) for name in _RESIDUALS)
        return method == "trust-constr" and residual <= task.solver_gtol

    def solve() -> Outcome:
        deadline = time.perf_counter() + task.time_limit

        def stop_if_done(intermediate_result: OptimizeResult) -> None:
            if has_converged(intermediate_result) or time.perf_counter() > deadline:
                raise StopIteration

        try:
            with warnings.catch_warnings(action="ignore"):
                result = minimize(
                    value,
                    x0,
                    method=method,
                    jac=grad,
                    bounds=bounds,
                    callback=stop_if_done,
                    options={"maxiter": PEER_MAX_STEPS, **options},
                    **keywords,
                )
        except ValueError as error:  # SciPy's linear algebra refuses NaN and infinity.
            return Outcome(x0, False, str(error), {})
        counts = {"steps": result.nit, "value_evals": result.nfev, "grad_evals": result.njev}
        counts["hvp_evals"] = result.get("nhev", 0) * x0.size
        counts = {name: int(count) for name, count in counts.items()}
        if has_converged(result):
            return Outcome(result.x, True, "converged", counts)
        return Outcome(result.x, bool(result.success), result.message.rstrip(".").lower(), counts)

    return Prepared(solve, sum(part.seconds for part in (task.value, task.grad, *parts)))


def _on_numpy(compiled: Compiled) -> Callable[..., np.ndarray]:
    return lambda *args: np.array(compiled.call(*args))

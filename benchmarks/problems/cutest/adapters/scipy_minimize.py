"""`scipy.optimize.minimize` with compiled derivatives.

These loops run in Python and stop themselves at the time limit, which saves restarting the worker.
"""

import math
import time

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from benchmarks.problems.cutest.records import TIME_LIMIT
from benchmarks.problems.cutest.task import PEER_MAX_STEPS, Outcome, Prepared, Task

# Beyond this a dense Hessian risks exhausting memory, and could not be factored in time anyway.
_MAX_DENSE_SIZE = 5000
_TRUST_REGION_STATUS = {1: "step limit", 2: "no predicted decrease", 3: "linear algebra error"}


def prepare_trust_region(task: Task, method: str) -> Prepared:
    dense = method == "trust-exact"
    if dense and task.problem.n > _MAX_DENSE_SIZE:
        return Prepared.refusal(task)
    parts = (task.value, task.grad, task.hessian if dense else task.hvp)
    return Prepared(
        lambda: _TrustRegionRun(task).solve(method, dense), sum(part.seconds for part in parts)
    )


def prepare_lbfgsb(task: Task) -> Prepared:
    x0, compiled = task.start, task.value_and_grad
    bounds = task.problem.bounds and Bounds(*task.problem.bounds)
    # Its `gtol` is on the max norm already; `ftol=0` keeps it from stopping on slow progress.
    options = {"gtol": task.gtol, "ftol": 0.0, "maxls": 50}
    options |= {"maxiter": PEER_MAX_STEPS, "maxfun": PEER_MAX_STEPS}

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = compiled.call(x)
        return float(np.asarray(value)), np.asarray(grad)

    def solve() -> Outcome:
        deadline = time.perf_counter() + task.time_limit

        def stop_if_late(intermediate_result: OptimizeResult) -> None:
            if time.perf_counter() > deadline:
                raise StopIteration

        result = minimize(
            value_and_grad,
            x0,
            method="L-BFGS-B",
            jac=True,
            bounds=bounds,
            callback=stop_if_late,
            options=options,
        )
        evals = {"value_evals": result.nfev, "grad_evals": result.nfev, "hvp_evals": 0}
        status = result.message.strip(": ").lower()
        return Outcome(result.x, bool(result.success), status, {"steps": result.nit, **evals})

    return Prepared(solve, compiled.seconds)


class _TrustRegionRun:
    """One solve, stopped on the max norm of the gradient where SciPy would test the 2-norm."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._deadline = time.perf_counter() + task.time_limit
        self._counts = dict.fromkeys(("steps", "value_evals", "grad_evals", "hvp_evals"), 0)
        self._x = np.array(task.problem.x0)
        self._last_grad: tuple[bytes, np.ndarray] | None = None

    def solve(self, method: str, dense: bool) -> Outcome:
        # The default cap of 1000 on the radius would slow SciPy on badly scaled problems.
        options = {"gtol": 0.0, "maxiter": PEER_MAX_STEPS, "max_trust_radius": 1e100}
        curvature = {"hess": self._hessian} if dense else {"hessp": self._hvp}
        try:
            self._stop_if_converged()
            with np.errstate(all="ignore"):
                result = minimize(
                    self._value,
                    self._x,
                    method=method,
                    jac=self._grad,
                    callback=self._after_step,
                    options=options,
                    **curvature,
                )
            status = _TRUST_REGION_STATUS.get(result.status, "not finite")
        except _Stop as stop:
            status = str(stop)
        except ValueError:  # SciPy's linear algebra refuses NaN and infinity.
            status = "not finite"
        return Outcome(self._x, status == "converged", status, self._counts)

    def _after_step(self, intermediate_result: OptimizeResult) -> None:
        self._counts["steps"] += 1
        if intermediate_result.x is not self._x:  # A rejected step hands back the same array.
            self._x = intermediate_result.x
            self._stop_if_converged()
        self._stop_if_late()

    def _stop_if_converged(self) -> None:
        if np.abs(self._grad(self._x)).max() <= self._task.gtol:
            raise _Stop("converged")

    def _stop_if_late(self) -> None:
        if time.perf_counter() > self._deadline:
            raise _Stop(TIME_LIMIT)

    def _value(self, x: np.ndarray) -> float:
        self._counts["value_evals"] += 1
        value = float(np.asarray(self._task.value.call(x)))
        # On NaN SciPy keeps its radius and repeats the step for ever; on infinity it shrinks it.
        return math.inf if math.isnan(value) else value

    def _grad(self, x: np.ndarray) -> np.ndarray:
        # SciPy wants the gradient at each point that we test, so the test costs no evaluation.
        key = x.tobytes()
        if self._last_grad is None or self._last_grad[0] != key:
            self._counts["grad_evals"] += 1
            self._last_grad = key, np.array(self._task.grad.call(x))
        return self._last_grad[1]

    def _hvp(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        self._stop_if_late()  # A single subproblem can outlast the limit.
        self._counts["hvp_evals"] += 1
        return np.asarray(self._task.hvp.call(x, v))

    def _hessian(self, x: np.ndarray) -> np.ndarray:
        self._counts["hvp_evals"] += x.size  # Forming it takes one product for each column.
        return np.asarray(self._task.hessian.call(x))


class _Stop(Exception):
    """Ends a solve from inside a callback. The message is the status."""

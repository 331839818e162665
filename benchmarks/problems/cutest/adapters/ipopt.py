"""IPOPT through cyipopt, with exact sparse derivatives that JAX has compiled."""

import time
from typing import Any

import numpy as np

from benchmarks.problems.cutest import sparse_derivatives
from benchmarks.problems.cutest.task import Outcome, Prepared, Task

_STATUSES = {0: "converged", 1: "acceptable", 2: "infeasible", 4: "diverging", 5: "time limit"}
_TOLERANCES = ("tol", "dual_inf_tol", "constr_viol_tol", "compl_inf_tol")


class _Callbacks:
    """The methods that cyipopt calls."""

    def __init__(self, task: Task) -> None:
        self.compiled = (task.value, task.grad, task.stacked)
        self.first = task.sparse_jacobian
        self.second = sparse_derivatives.compile_lagrangian_hessian(task.problem)
        self.counts: dict[str, int] = {}
        self.deadline = 0.0

    def objective(self, x: np.ndarray) -> float:
        self.counts["value_evals"] += 1
        return float(self.compiled[0].call(x))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.counts["grad_evals"] += 1
        return np.asarray(self.compiled[1].call(x))

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.compiled[2].call(x))

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.first[:2]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.first.values.call(x))

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.second[:2]

    def hessian(self, x: np.ndarray, y: np.ndarray, weight: float) -> np.ndarray:
        self.counts["hvp_evals"] += self.second.products
        return np.asarray(self.second.values.call(x, y, np.float64(weight)))

    def intermediate(self, _mode: int, iteration: int, *_: Any) -> bool:
        self.counts["steps"] = iteration
        return time.perf_counter() < self.deadline


def prepare(task: Task) -> Prepared:
    import cyipopt

    problem, callbacks = task.problem, _Callbacks(task)
    lower, upper = problem.bounds or (None, None)
    most = np.where(task.is_equality, 0, np.inf)
    solver = cyipopt.Problem(
        problem.n, len(most), callbacks, lower, upper, np.zeros(len(most)), most
    )
    options = {"print_level": 0, "sb": "yes", **dict.fromkeys(_TOLERANCES, task.solver_gtol)}
    for name, value in options.items():
        solver.add_option(name, value)

    def solve() -> Outcome:
        callbacks.counts = {"steps": 0, "value_evals": 0, "grad_evals": 0, "hvp_evals": 0}
        callbacks.deadline = time.perf_counter() + task.time_limit
        x, found = solver.solve(np.array(problem.x0))
        status = _STATUSES.get(found["status"], f"status {found['status']}")
        return Outcome(x, found["status"] == 0, status, callbacks.counts, -found["mult_g"])

    parts = (*callbacks.compiled, callbacks.first.values, callbacks.second.values)
    return Prepared(solve, sum(part.seconds for part in parts))

"""One solve by each library, from NumPy input to a NumPy answer."""

from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import scipy.optimize

import trjax
from benchmarks.harness.markdown import duration, number, table
from benchmarks.harness.timing import timed

_START = np.array([-1.2, 1.0])
_GTOL = 1e-8
_ROUNDS = 1000


def _value(x: Any) -> Any:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def _gradient(x: np.ndarray) -> np.ndarray:
    bend = x[1] - x[0] ** 2
    return np.array([2 * (x[0] - 1) - 400 * x[0] * bend, 200 * bend])


def _hessian(x: np.ndarray) -> np.ndarray:
    return np.array([[2 + 1200 * x[0] ** 2 - 400 * x[1], -400 * x[0]], [-400 * x[0], 200]])


def _with_scipy() -> np.ndarray:
    derivatives = {"jac": _gradient, "hess": _hessian}
    return scipy.optimize.minimize(_value, _START, method="trust-exact", tol=_GTOL, **derivatives).x


_SOLVES: dict[str, Callable[[], np.ndarray]] = {
    "trjax": lambda: np.asarray(trjax.minimize(_value, _START, gtol=_GTOL).x),
    "trjax, no `gtol`": lambda: np.asarray(trjax.minimize(_value, _START).x),
    "SciPy `trust-exact`": _with_scipy,
}


def report() -> list[str]:
    times: dict[str, list[float]] = {name: [] for name in _SOLVES}
    for name, solve in _SOLVES.items():
        times[name] += [timed(solve)[1] for _ in range(2)]
    for _ in range(_ROUNDS):
        for name, solve in _SOLVES.items():
            times[name].append(timed(solve)[1])
    peer = times["SciPy `trust-exact`"]
    rows = [
        [
            *(name, *map(duration, (own[0], own[1], median(own[2:])))),
            *(number(peer[1] / own[1]), number(median(peer[2:]) / median(own[2:]))),
            f"{np.abs(_SOLVES[name]() - 1).max():.0e}",
        ]
        for name, own in times.items()
    ]
    header = ["Solver", "First", "Second", "Later", "Speed-up, second", "Speed-up, later", "Error"]
    return [
        "## A call outside jit",
        f"From (-1.2, 1) with a tolerance of {_GTOL:g}. SciPy has derivatives written in NumPy. "
        f"A later call is the median of {_ROUNDS} interleaved rounds, of which most are compiled.",
        table(header, rows),
    ]

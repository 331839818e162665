"""IPOPT through CasADi, on scalar expressions, which are its fastest form short of generated C."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np

from benchmarks.problems.control.problems import Control


class Answer(NamedTuple):
    x: np.ndarray
    multipliers: np.ndarray
    iterations: int
    success: bool


def prepare(control: Control, intervals: int, tolerance: float) -> Callable[[Any], Answer]:
    """A function of the first state."""
    start, (lower, upper) = control.start(intervals), control.bounds(intervals)
    x, first = casadi.SX.sym("x", len(start)), casadi.SX.sym("first", len(control.first))
    defects = casadi.vertcat(*control.defects(casadi, x, intervals, first))
    program = {"x": x, "p": first, "f": control.value(casadi, x, intervals), "g": defects}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": tolerance}}
    solver = casadi.nlpsol("solver", "ipopt", program, options)
    given = {"x0": casadi.DM(start), "lbx": casadi.DM(lower), "ubx": casadi.DM(upper)}

    def solve(first: Any) -> Answer:
        found = solver(p=first, lbg=0, ubg=0, **given)
        stats = solver.stats()
        return Answer(
            found["x"].full().ravel(),
            -found["lam_g"].full().ravel(),
            stats["iter_count"],
            stats["success"],
        )

    return solve

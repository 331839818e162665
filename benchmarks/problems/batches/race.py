"""Solvers take turns on one input, and each keeps its best time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.harness.markdown import duration, number
from benchmarks.harness.timing import best_of, compile_ahead

HEADER = ["Solver", "Solved", "Mean steps", "Error", "Time", "trjax over it", "Compile"]
_ROUNDS = 7


class Row(NamedTuple):
    name: str
    solved: int
    steps: float
    error: float
    seconds: float
    compile_seconds: float | None

    def cells(self, ours: "Row") -> list[Any]:
        figures = f"{self.steps:.1f}", f"{self.error:.0e}", duration(self.seconds)
        ratio = number(ours.seconds / self.seconds, ".2f")
        return [self.name, self.solved, *figures, ratio, duration(self.compile_seconds)]


Solver = Callable[..., tuple[Any, Any, Any]]
"""It returns its answer, its successes and its steps."""


def race(
    jitted: dict[str, Solver],
    inputs: Sequence[Any],
    error: Callable[[Any], float],
    plain: dict[str, Solver] | None = None,
    repeats: int = 2,
) -> list[Row]:
    on_device = jax.device_put(inputs)
    programs = {name: compile_ahead(solve, *on_device) for name, solve in jitted.items()}
    calls = {name: (program.call, on_device) for name, program in programs.items()}
    calls |= {name: (solve, inputs) for name, solve in (plain or {}).items()}
    rounds = [
        [best_of(call, *args, repeats=repeats) for call, args in calls.values()]
        for _ in range(_ROUNDS)
    ]
    found = []
    for name, runs in zip(calls, zip(*rounds, strict=True), strict=True):
        (answer, success, steps), seconds = jax.device_get(min(runs, key=lambda run: run[1]))
        compiling = programs[name].seconds if name in programs else None
        figures = int(np.sum(success)), float(np.mean(steps)), float(error(answer))
        found.append(Row(name, *figures, seconds, compiling))
    return found

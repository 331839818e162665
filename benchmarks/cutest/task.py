"""What a solver is given, and what it hands back."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.cutest.loader import Problem
from benchmarks.cutest.records import ABSOLUTE_GTOL, RELATIVE_GTOL
from benchmarks.timing import Compiled, compile_ahead

# Out of reach, so that the time limit is the only cap on a peer.
PEER_MAX_STEPS = 10**9


@dataclass
class Task:
    """A problem and its stopping test. Derivatives are compiled once for all who need them."""

    problem: Problem
    time_limit: float

    @functools.cached_property
    def gtol(self) -> float:
        _, first_norm = self.judge(np.asarray(self.problem.x0))
        return max(ABSOLUTE_GTOL, RELATIVE_GTOL * first_norm)

    def judge(self, x: np.ndarray) -> tuple[float, float]:
        """The value and the max norm of the gradient at `x`, whatever a solver says of them."""
        value, grad = self.value_and_grad.call(x)
        return float(value), float(np.abs(np.asarray(grad)).max())

    @functools.cached_property
    def value(self) -> Compiled:
        return compile_ahead(self.problem.fun, self.problem.x0)

    @functools.cached_property
    def grad(self) -> Compiled:
        return compile_ahead(jax.grad(self.problem.fun), self.problem.x0)

    @functools.cached_property
    def value_and_grad(self) -> Compiled:
        return compile_ahead(jax.value_and_grad(self.problem.fun), self.problem.x0)

    @functools.cached_property
    def hvp(self) -> Compiled:
        grad, x0 = jax.grad(self.problem.fun), self.problem.x0
        return compile_ahead(lambda x, v: jax.jvp(grad, (x,), (v,))[1], x0, x0)

    @functools.cached_property
    def hessian(self) -> Compiled:
        return compile_ahead(jax.hessian(self.problem.fun), self.problem.x0)


class Outcome(NamedTuple):
    """A solver's own account of a solve. `counts` has those of `records.COUNTS` that it knows."""

    x: np.ndarray
    success: bool
    status: str
    counts: dict[str, int]


class Prepared(NamedTuple):
    """A compiled solve. Only `solve` is timed; `read` turns what it returns into an `Outcome`."""

    solve: Callable[[], Any]
    compile_time: float
    read: Callable[[Any], Outcome] = lambda outcome: outcome

    @classmethod
    def from_compiled(
        cls, compiled: Compiled, x0: jax.Array, read: Callable[[Any], Outcome]
    ) -> "Prepared":
        """For a solver that is a single executable, returning a tuple that starts with an array."""

        def solve() -> Any:
            result = compiled.call(x0)
            # The outputs are ready together, and waiting on each would show in the short solves.
            result[0].block_until_ready()
            return result

        return cls(solve, compiled.seconds, read)

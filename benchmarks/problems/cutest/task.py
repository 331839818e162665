"""What a solver is given, and what it hands back."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from benchmarks.harness.timing import Compiled, compile_ahead, timed
from benchmarks.problems.cutest import optimality, sparse_derivatives
from benchmarks.problems.cutest.loader import Problem
from benchmarks.problems.cutest.records import GTOLS, KKT_TOLERANCE
from benchmarks.problems.cutest.sparse_hessian import SparseHessian, compile_hessian

# Out of reach, so that the time limit is the only cap on a peer.
PEER_MAX_STEPS = 10**9
# Beyond so many variables and constraints, the dense fit of the multipliers takes too long.
_MOST_FITTED = 500


class Constraint(NamedTuple):
    """Compiled c(x) and its Jacobian."""

    value: Compiled
    jacobian: Compiled


@dataclass
class Task:
    """A problem and its stopping test. Derivatives are compiled once for all who need them."""

    problem: Problem
    time_limit: float

    @functools.cached_property
    def gtol(self) -> float:
        if self.problem.has_constraints:
            return KKT_TOLERANCE
        _, first_norm = self.judge(self.start)
        absolute, relative = GTOLS[self.problem.x0.dtype.name]
        return max(absolute, relative * first_norm)

    @property
    def solver_gtol(self) -> float:
        """Each solver has its own KKT residual, so with constraints all are asked for a margin."""
        return self.gtol / 10 if self.problem.has_constraints else self.gtol

    @property
    def start(self) -> np.ndarray:
        """The problem's start, moved into its bounds."""
        x0 = np.array(self.problem.x0)
        return x0 if self.problem.bounds is None else np.clip(x0, *self.problem.bounds)

    def judge(self, x: np.ndarray, multipliers: np.ndarray | None = None) -> tuple[float, float]:
        """The value and the distance from optimality at `x`, whatever a solver says of them."""
        value, grad = self.value_and_grad.call(x)
        grad, bounds = np.asarray(grad), self.problem.bounds
        if not self.problem.has_constraints:
            return float(value), optimality.projected_gradient_norm(x, grad, bounds)
        if multipliers is not None and len(x) + len(multipliers) > _MOST_FITTED:
            y = np.where(self.is_equality, multipliers, np.maximum(multipliers, 0))
            c, pulled = map(np.asarray, self._pulled.call(x, y))
            residual = optimality.kkt_residual_with(
                x, grad - pulled, bounds, c, y, self.is_equality
            )
            return float(value), residual
        linearised = {
            kind: (np.asarray(c.value.call(x)), np.asarray(c.jacobian.call(x)))
            for kind, c in self.constraints.items()
        }
        return float(value), optimality.kkt_residual(x, grad, bounds, **linearised)

    def is_least_violation(self, x: np.ndarray) -> bool:
        rows, columns, values, _ = self.sparse_jacobian
        shape = (len(self.is_equality), len(x))
        jacobian = scipy.sparse.csr_array((np.asarray(values.call(x)), (rows, columns)), shape)
        linearised = np.asarray(self.stacked.call(x)), jacobian
        return optimality.is_least_violation(x, self.problem.bounds, linearised, self.is_equality)

    @functools.cached_property
    def is_equality(self) -> np.ndarray:
        functions = (self.problem.equality, self.problem.inequality)
        return np.repeat(
            [True, False], [sparse_derivatives.count_rows(c, self.problem) for c in functions]
        )

    @functools.cached_property
    def stacked(self) -> Compiled:
        return compile_ahead(sparse_derivatives.stacked(self.problem), self.problem.x0)

    @functools.cached_property
    def sparse_jacobian(self) -> sparse_derivatives.Entries:
        return sparse_derivatives.compile_jacobian(self.problem)

    @functools.cached_property
    def _pulled(self) -> Compiled:
        def pulled(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
            c, pull = jax.vjp(sparse_derivatives.stacked(self.problem), x)
            return c, pull(y)[0]

        return compile_ahead(pulled, self.problem.x0, np.zeros(len(self.is_equality)))

    @functools.cached_property
    def constraints(self) -> dict[str, Constraint]:
        """Those of "equality" and "inequality" that the problem has."""
        functions = {"equality": self.problem.equality, "inequality": self.problem.inequality}
        return {kind: self._compile(c) for kind, c in functions.items() if c is not None}

    def _compile(self, function: Callable[[jax.Array], jax.Array]) -> Constraint:
        x0 = self.problem.x0
        return Constraint(compile_ahead(function, x0), compile_ahead(jax.jacfwd(function), x0))

    def constraint_hessian(self, kind: str) -> Compiled:
        """That of v·c(x), as a function of x and v."""
        function, x0 = getattr(self.problem, kind), self.problem.x0
        weighted = jax.hessian(lambda x, v: jnp.dot(v, function(x)))
        return compile_ahead(weighted, x0, np.zeros(jax.eval_shape(function, x0).shape))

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

    @functools.cached_property
    def sparse_hessian(self) -> SparseHessian | None:
        return compile_hessian(self.problem, self.hvp)


class Outcome(NamedTuple):
    """A solver's own account of a solve. `counts` has those of `records.COUNTS` that it knows."""

    x: np.ndarray
    success: bool
    status: str
    counts: dict[str, int]
    multipliers: np.ndarray | None = None


class Prepared(NamedTuple):
    """A compiled solve. Only `solve` is timed; `read` turns what it returns into an `Outcome`."""

    solve: Callable[[], Any]
    compile_time: float
    read: Callable[[Any], Outcome] = lambda outcome: outcome
    set_up: Callable[[], None] = lambda: None
    tear_down: Callable[[], None] = lambda: None

    def run(self) -> tuple[Outcome, float]:
        self.set_up()
        result, seconds = timed(self.solve)
        outcome = self.read(result)
        self.tear_down()
        return outcome, seconds

    @classmethod
    def refusal(cls, task: Task) -> "Prepared":
        """For a problem that is too large for the solver."""
        return cls(lambda: Outcome(task.start, False, "too large", {}), compile_time=0.0)

    @classmethod
    def from_compiled(
        cls, compiled: Compiled, x0: jax.Array, read: Callable[[Any], Outcome]
    ) -> "Prepared":
        """For a solver that is a single executable, which returns x and one vector of numbers.

        Each further output would add microseconds to a call, which show in the short solves.
        """

        def solve() -> Any:
            result = compiled.call(x0)
            result[0].block_until_ready()  # The outputs are ready together.
            return result

        return cls(solve, compiled.seconds, read)

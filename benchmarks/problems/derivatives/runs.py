"""Time a solve alone, and together with the gradient of a loss of its solution."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import Array

import trjax
from benchmarks.harness import memory
from benchmarks.harness.timing import best_of, compile_ahead
from benchmarks.problems.derivatives import problem

TOLERANCE = 1e-8
STEP_LIMITS = (100, 10_000)
LARGEST_DENSE = 64
_REPEATS = 7


class Measurement(NamedTuple):
    solve_time: float
    gradient_time: float
    error: float
    solve_bytes: int
    gradient_bytes: list[int]
    """For each of `STEP_LIMITS`."""


def _with_trjax(forces: Array, max_steps: int) -> Array:
    start = jnp.zeros_like(forces)
    return trjax.minimize(problem.energy, start, (forces,), gtol=TOLERANCE, max_steps=max_steps).x


def _with_optimistix(forces: Array, max_steps: int) -> Array:
    if forces.size <= LARGEST_DENSE:
        method, linear_solver = optimistix.BFGS, lineax.Cholesky()
    else:  # Its default linear solver would form the Hessian.
        method, linear_solver = optimistix.LBFGS, lineax.CG(TOLERANCE, TOLERANCE)
    return optimistix.minimise(
        problem.energy,
        method(TOLERANCE, TOLERANCE),
        jnp.zeros_like(forces),
        forces,
        max_steps=max_steps,
        adjoint=optimistix.ImplicitAdjoint(linear_solver),
        throw=False,
        tags=frozenset({lineax.positive_semidefinite_tag}),
    ).value


SOLVERS = {"trjax": _with_trjax, "Optimistix": _with_optimistix}


def measure(solver: str, n: int, lanes: int) -> Measurement:
    def loss_within(max_steps: int) -> Callable[[Array], Array]:
        def loss(forces: Array) -> Array:
            return problem.outer_loss(SOLVERS[solver](forces, max_steps))

        return lambda batch: loss(batch[0]) if lanes == 1 else jax.vmap(loss)(batch).sum()

    forces = np.random.default_rng(0).normal(0, 5, (lanes, n))
    batch = jnp.asarray(forces)
    alone = compile_ahead(loss_within(STEP_LIMITS[-1]), batch).call
    together = [
        compile_ahead(jax.value_and_grad(loss_within(limit)), batch).call for limit in STEP_LIMITS
    ]
    _, solve_time = best_of(alone, batch, repeats=_REPEATS)
    (_, gradient), gradient_time = best_of(together[-1], batch, repeats=_REPEATS)
    exact = np.array([problem.true_gradient(lane) for lane in forces])
    return Measurement(
        solve_time,
        gradient_time,
        error=float(np.abs(gradient - exact).max() / np.abs(exact).max()),
        solve_bytes=memory.working_bytes(alone),
        gradient_bytes=[memory.working_bytes(call) for call in together],
    )

"""Minimise under the paper's stopping rule (4.1).

That rule bounds the gradient's 2-norm and `gtol` bounds its max norm, so `minimize` is resumed for
one step at a time and the rule is applied in between.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import trjax
from benchmarks.papers.erway_gill import problems
from benchmarks.papers.erway_gill.records import SOLVED, Record

_EPSILON = 1e-6
_LEAST_TOLERANCE = 1e-5
_FIRST_RADIUS = 1.0


def solve(name: str, preconditioner: str, solver: str, machine: str) -> Record:
    problem = problems.load(name)
    method = _method(solver, _preconditioner(name, preconditioner))
    value, grad = _start(name)
    tolerance = max(_EPSILON * np.linalg.norm(grad), _EPSILON * abs(value), _LEAST_TOLERANCE)

    @jax.jit
    def advance(state: Any) -> trjax.Solution:
        return trjax.minimize(
            problem.fun,
            problem.x0,
            method=method,
            gtol=0.0,
            max_steps=1,
            line_search=True,
            state=state,
        )

    state = _first_state(solver, problem.x0, value, grad)
    status, steps, evaluations, products = trjax.Status.MAX_STEPS, 0, 1, 0
    while not (solved := np.linalg.norm(grad) <= tolerance):
        if status != trjax.Status.MAX_STEPS or steps == 2 * problem.n:
            break
        solution = advance(state)
        state, value, grad = solution.state, float(solution.value), np.asarray(solution.grad)
        status = trjax.Status(int(solution.status))
        steps += 1
        evaluations += int(solution.stats.value_evals) - 1  # A resumed call repeats its start.
        products += int(solution.stats.hvp_evals)
    return Record(
        *(name, preconditioner, solver, machine, problem.n),
        status=SOLVED if solved else status.name,
        steps=steps,
        evaluations=evaluations,
        products=products,
        setup_products=steps * _setup_products(name, preconditioner),
        value=value,
    )


def _method(solver: str, preconditioner: Any) -> trjax.Newton:
    if solver == "Steihaug":
        return trjax.Newton(trjax.Steihaug(rtol=0.1, max_steps=100, preconditioner=preconditioner))
    return trjax.Newton(trjax.IPSSM(rtol=0.1, preconditioner=preconditioner))


def _preconditioner(name: str, kind: str) -> Any:
    if kind == "none":
        return None
    make = {"diagonal": trjax.DiagonalPreconditioner, "cholesky": trjax.IncompleteCholesky}[kind]
    return make(sparsity=problems.hessian_pattern(name))


@functools.lru_cache(maxsize=1)
def _setup_products(name: str, kind: str) -> int:
    """What the preconditioner spends at each step. `stats` has only the total."""
    if kind == "none":
        return 0
    idle = trjax.Steihaug(max_steps=0, preconditioner=_preconditioner(name, kind))
    step = trjax.solve_subproblem(lambda v: v, np.ones(problems.load(name).n), 1.0, solver=idle)
    return int(step.stats.hvp_evals)


@functools.lru_cache(maxsize=1)
def _start(name: str) -> tuple[float, np.ndarray]:
    problem = problems.load(name)
    value, grad = jax.jit(jax.value_and_grad(problem.fun))(problem.x0)
    return float(value), np.asarray(grad)


def _first_state(solver: str, x0: jax.Array, value: float, grad: np.ndarray) -> Any:
    """The state before any step.

    It depends on the objective only through the value and gradient at the start. So the tangent
    plane gives the same one, and is compiled once for all the problems of a size.
    """
    return trjax.minimize(
        _tangent_plane,
        x0,
        (x0, value, grad),
        method=_method(solver, None),
        gtol=0.0,
        max_steps=0,
        radius=_FIRST_RADIUS,
    ).state


def _tangent_plane(x: jax.Array, x0: jax.Array, value: jax.Array, grad: jax.Array) -> jax.Array:
    return value + jnp.dot(grad, x - x0)

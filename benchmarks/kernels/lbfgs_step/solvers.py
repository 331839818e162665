"""Each library's L-BFGS, set to take a fixed number of steps on one objective."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

import trjax
from benchmarks.harness.timing import compile_ahead

MEMORY = 10


class Result(NamedTuple):
    x: Any
    steps: Any
    evaluations: Any
    rest: Any = None
    """Further outputs, which the compiler must then keep."""


class Contender(NamedTuple):
    run: Callable[[], Result]
    compile_seconds: float
    executable: Any
    """None if the loop is not compiled by XLA."""


def objective(x: jax.Array, curvatures: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum(curvatures * x**2)


def contenders(x0: jax.Array, curvatures: jax.Array, steps: int) -> dict[str, Contender]:
    """The first is the one that the others are compared with."""

    def compiled(solve: Callable[..., Result]) -> Contender:
        call, seconds = compile_ahead(partial(solve, steps=steps), x0, curvatures)
        return Contender(lambda: jax.block_until_ready(call(x0, curvatures)), seconds, call)

    return {
        "trjax": compiled(_trjax),
        "trjax, point only": compiled(_trjax_point_only),
        "optax.lbfgs": compiled(_optax),
        "Optimistix LBFGS": compiled(_optimistix),
        "SciPy L-BFGS-B": _scipy(x0, curvatures, steps),
    }


def _trjax(x0: jax.Array, curvatures: jax.Array, steps: int) -> Result:
    solution = trjax.minimize(
        objective, x0, curvatures, method=trjax.LBFGS(MEMORY), gtol=0.0, max_steps=steps
    )
    # The point is left to the `Solution`, since a second output of it would be a copy.
    return Result(None, solution.stats.steps, solution.stats.grad_evals, solution)


def _trjax_point_only(x0: jax.Array, curvatures: jax.Array, steps: int) -> Result:
    result = _trjax(x0, curvatures, steps)
    return result._replace(x=result.rest.x, rest=None)


def _optax(x0: jax.Array, curvatures: jax.Array, steps: int) -> Result:
    fun = partial(objective, curvatures=curvatures)
    optimizer = optax.lbfgs(memory_size=MEMORY)
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(_: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, state, evaluations = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        evaluations += optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(x, updates), state, evaluations

    x, _, evaluations = jax.lax.fori_loop(0, steps, step, (x0, optimizer.init(x0), 1))
    return Result(x, steps, evaluations)


def _optimistix(x0: jax.Array, curvatures: jax.Array, steps: int) -> Result:
    solver = optimistix.LBFGS(rtol=0.0, atol=0.0, history_length=MEMORY)
    # Its first turn only evaluates the start.
    solution = optimistix.minimise(
        objective, solver, x0, curvatures, max_steps=steps + 1, throw=False
    )
    turns = solution.stats["num_steps"]
    return Result(solution.value, turns - 1, turns)


def _scipy(x0: jax.Array, curvatures: jax.Array, steps: int) -> Contender:
    call, seconds = compile_ahead(jax.value_and_grad(objective), x0, curvatures)
    options = {"maxcor": MEMORY, "maxiter": steps, "gtol": 0.0, "ftol": 0.0}
    start = np.array(x0)

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = call(x, curvatures)
        return float(np.asarray(value)), np.asarray(grad)

    def run() -> Result:
        result = scipy.optimize.minimize(
            value_and_grad, start, method="L-BFGS-B", jac=True, options=options
        )
        return Result(result.x, result.nit, result.nfev)

    return Contender(run, seconds, None)

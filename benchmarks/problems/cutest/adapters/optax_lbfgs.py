"""`optax.lbfgs` with its zoom line search, as one compiled loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness.timing import compile_ahead
from benchmarks.problems.cutest.task import PEER_MAX_STEPS, Outcome, Prepared, Task

_MEMORY = 10
# Once null steps have flushed the whole history, every later step is the same null step.
_MAX_IDLE_STEPS = 2 * _MEMORY


class _Carry(NamedTuple):
    x: jax.Array
    state: optax.OptState
    grad_norm: jax.Array
    steps: jax.Array
    evals: jax.Array
    idle_steps: jax.Array


def prepare(task: Task) -> Prepared:
    fun, gtol = task.problem.fun, task.gtol
    optimizer = optax.lbfgs(memory_size=_MEMORY)
    value_and_grad = optax.value_and_grad_from_state(fun)

    def unfinished(carry: _Carry) -> jax.Array:
        # A NaN norm fails the first test, which ends the loop.
        return (
            (carry.grad_norm > gtol)
            & (carry.idle_steps < _MAX_IDLE_STEPS)
            & (carry.steps < PEER_MAX_STEPS)
        )

    def step(carry: _Carry) -> _Carry:
        value, grad = value_and_grad(carry.x, state=carry.state)
        updates, state = optimizer.update(
            grad, carry.state, carry.x, value=value, grad=grad, value_fn=fun
        )
        # The start is tested here, since a test before the loop would compile `fun` once more.
        norm_before = jnp.abs(grad).max()
        stay = norm_before <= gtol
        x = jnp.where(stay, carry.x, optax.apply_updates(carry.x, updates))
        return _Carry(
            x=x,
            state=state,
            grad_norm=jnp.where(stay, norm_before, jnp.abs(optax.tree.get(state, "grad")).max()),
            steps=carry.steps + 1,
            evals=carry.evals + optax.tree.get(state, "num_linesearch_steps"),
            idle_steps=jnp.where(jnp.array_equal(x, carry.x), carry.idle_steps + 1, 0),
        )

    def minimize(x0: jax.Array) -> tuple[Any, ...]:
        zero = jnp.zeros((), int)
        start = _Carry(x0, optimizer.init(x0), jnp.full((), jnp.inf, x0.dtype), zero, zero, zero)
        end = jax.lax.while_loop(unfinished, step, start)
        return end.x, jnp.stack([end.grad_norm, end.steps, end.evals + 1])

    def read(result: tuple[Any, ...]) -> Outcome:
        x, (grad_norm, steps, evals) = map(np.asarray, result)
        success = bool(grad_norm <= gtol)
        status = "converged" if success else "stalled" if np.isfinite(grad_norm) else "not finite"
        counts = {"steps": steps, "value_evals": evals, "grad_evals": evals, "hvp_evals": 0}
        return Outcome(x, success, status, jax.tree.map(int, counts))

    compiled = compile_ahead(minimize, task.problem.x0)
    return Prepared.from_compiled(compiled, task.problem.x0, read)

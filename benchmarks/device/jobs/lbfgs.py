"""L-BFGS on a long chain. Both libraries keep as many pairs, and stop by the same test."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

import trjax
from benchmarks.device import chain
from benchmarks.device.job import Job

_MEMORY = 5
_MAX_STEPS = 50


def build(is_small: bool, dtype: str, times: int = 1) -> Job:
    return chain.job(is_small, dtype, times, trjax.LBFGS(_MEMORY), {"optax.lbfgs": _with_optax})


def _with_optax(rest: Array) -> tuple[Array, Array]:
    fun, optimiser = partial(chain.energy, rest=rest), optax.lbfgs(memory_size=_MEMORY)

    def is_solved(state: Any) -> Array:
        slope = jnp.max(abs(optax.tree.get(state, "grad")))
        return (optax.tree.get(state, "count") > 0) & (slope <= chain.TOLERANCES[rest.dtype.name])

    def goes_on(carry: tuple[Array, Any]) -> Array:
        return ~is_solved(carry[1]) & (optax.tree.get(carry[1], "count") < _MAX_STEPS)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    start = jnp.zeros_like(rest)
    x, state = jax.lax.while_loop(goes_on, step, (start, optimiser.init(start)))
    return x, is_solved(state)

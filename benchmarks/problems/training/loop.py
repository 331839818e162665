"""Compiled training steps, and a loop that runs them against the clock."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import optax
from jax import Array

from benchmarks.harness.timing import compile_ahead, timed

# The parameters and the optimiser's state.
Carry = tuple[Any, Any]
Step = Callable[[Array, Carry], Carry]

_READINGS = 50


class Reading(NamedTuple):
    seconds: float
    steps: int
    params: Any


def full_batch_step(optimiser: Any, loss: Callable[[Any], Array], **extra: Any) -> Step:
    """It reuses the value and gradient in the state of an optimiser that keeps them."""

    def step(_: Array, carry: Carry) -> Carry:
        params, state = carry
        if optax.tree.get(state, "value") is None:
            value, grad = jax.value_and_grad(loss)(params)
        else:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **extra
        )
        return optax.apply_updates(params, updates), state

    return step


class Trainer:
    """Compiles once, for any carry like `example`."""

    def __init__(self, step: Step, example: Carry) -> None:
        self._advance, self.compile_time = compile_ahead(
            lambda first, last, carry: jax.lax.fori_loop(first, last, step, carry), 0, 1, example
        )
        self._time(0, 1, example)  # The first call also pays for loading libraries.

    def readings(self, carry: Carry, budget: float) -> Iterator[Reading]:
        """The start, and then progress within `budget` seconds. The caller's time is left out."""
        elapsed, steps, stride = 0.0, 0, 1
        while elapsed <= budget:
            yield Reading(elapsed, steps, carry[0])
            carry, seconds = self._time(steps, steps + stride, carry)
            elapsed, steps = elapsed + seconds, steps + stride
            # Long strides keep Python out of the timing, and short ones resolve early progress.
            if seconds < min(budget / _READINGS, elapsed / 4) / 2:
                stride *= 2

    def _time(self, first: int, last: int, carry: Carry) -> tuple[Carry, float]:
        return timed(lambda: jax.block_until_ready(self._advance(first, last, carry)))

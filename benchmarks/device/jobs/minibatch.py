"""Mini-batch steps on a linear layer, whose best loss has a closed form.

The error is the loss on all the data over that best, less 1.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import trjax
from benchmarks.device.job import OURS, Job

_STEPS, _BATCHES, _BATCH_SIZE = 1000, 50, 256
_ADAM_RATE = 3e-3
_TOLERANCE = 0.05


def build(is_small: bool, dtype: str, times: int = 1) -> Job:
    width, rng = round(times**0.5 * (16 if is_small else 256)), np.random.default_rng(0)
    inputs, noise = rng.standard_normal((2, _BATCHES * _BATCH_SIZE, width))
    targets = inputs @ rng.normal(0, width**-0.5, (width, width)) + 0.3 * noise
    least = _loss(np.linalg.lstsq(inputs, targets)[0], inputs, targets)
    adam = optax.with_extra_args_support(
        optax.adam(optax.cosine_decay_schedule(_ADAM_RATE, _STEPS))
    )
    return Job(
        f"{_STEPS:,} steps, {width} × {width}",
        tuple(a.reshape(_BATCHES, _BATCH_SIZE, width).astype(dtype) for a in (inputs, targets)),
        {OURS: partial(_train, trjax.optax.minibatch()), "optax.adam": partial(_train, adam)},
        lambda weights: _loss(weights, inputs, targets) / least - 1,
        _TOLERANCE,
    )


def _loss(weights: Any, inputs: Any, targets: Any) -> Any:
    return ((inputs @ weights - targets) ** 2).mean()


def _train(optimiser: Any, inputs: Array, targets: Array) -> tuple[Array, bool]:
    def step(count: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        weights, state = carry
        loss = partial(_loss, inputs=inputs[count % _BATCHES], targets=targets[count % _BATCHES])
        value, grad = jax.value_and_grad(loss)(weights)
        updates, state = optimiser.update(
            grad, state, weights, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(weights, updates), state

    start = jnp.zeros((inputs.shape[-1], targets.shape[-1]), inputs.dtype)
    return jax.lax.fori_loop(0, _STEPS, step, (start, optimiser.init(start)))[0], True

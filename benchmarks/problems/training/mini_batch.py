"""An MLP on mini-batches of the digits: default settings against a sweep of Adam's rate."""

import math
from statistics import fmean, median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from benchmarks.harness.markdown import duration, table
from benchmarks.problems.training import ingredients
from benchmarks.problems.training.ingredients import Layers, cross_entropy
from benchmarks.problems.training.loop import Carry, Step, Trainer
from trjax.optax import trust_region

_WIDTHS = (64, 64, 10)
_BATCH_SIZE = 64
_TEST_SIZE = 450
_STORED_BATCHES = 4096
_ADAM_RATES = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
_MILESTONE = 95


def sections(seeds: int, seconds: float) -> list[str]:
    optimisers = {"`trust_region(stochastic=True)`": trust_region(stochastic=True)}
    optimisers |= {f"`optax.adam({rate:g})`": optax.adam(rate) for rate in _ADAM_RATES}
    rows = [[name, *_cells(optimiser, seeds, seconds)] for name, optimiser in optimisers.items()]
    header = ["Optimiser", "Test accuracy, %", "Each seed", f"Time to {_MILESTONE}%"]
    return [
        "## Mini-batch MLP",
        f"A ReLU network of widths {_WIDTHS} in float32, on batches of {_BATCH_SIZE} digits, with "
        f"{_TEST_SIZE} held out. Accuracy is the mean after {seconds:g} s; the rest are medians.",
        table([*header, "Updates", "Compile"], rows),
    ]


def _cells(optimiser: Any, seeds: int, seconds: float) -> list[object]:
    pixels, labels = ingredients.digits()
    pixels = pixels.astype(np.float32)
    starts = [ingredients.random_layers(seed, _WIDTHS, np.float32) for seed in range(seeds)]
    carries = [(layers, optimiser.init(layers)) for layers in starts]
    trainer = Trainer(_step(optimiser, pixels[_TEST_SIZE:], labels[_TEST_SIZE:]), carries[0])
    finals, arrivals, steps = [], [], []
    for carry in carries:
        readings = list(trainer.readings(carry, seconds))
        curve = [
            (r.seconds, float(_accuracy(r.params, pixels[:_TEST_SIZE], labels[:_TEST_SIZE])))
            for r in readings
        ]
        finals.append(curve[-1][1])
        arrivals.append(next((time for time, score in curve if score >= _MILESTONE), math.inf))
        steps.append(readings[-1].steps)
    arrival = median(arrivals)
    return [
        *(f"{fmean(finals):.2f}", ", ".join(f"{final:.1f}" for final in finals)),
        duration(arrival) if math.isfinite(arrival) else "never",
        *(median(steps), duration(trainer.compile_time)),
    ]


def _step(optimiser: Any, pixels: np.ndarray, labels: np.ndarray) -> Step:
    # Drawn ahead, since random numbers would cost about as much as one of Adam's steps.
    batches = np.random.default_rng(0).integers(len(labels), size=(_STORED_BATCHES, _BATCH_SIZE))

    def step(count: Array, carry: Carry) -> Carry:
        layers, state = carry
        chosen = jnp.asarray(batches)[count % _STORED_BATCHES]
        batch = {"pixels": jnp.asarray(pixels)[chosen], "labels": jnp.asarray(labels)[chosen]}
        value, grad = jax.value_and_grad(cross_entropy)(layers, **batch)
        updates, state = optimiser.update(
            grad, state, layers, value=value, grad=grad, value_fn=cross_entropy, **batch
        )
        return optax.apply_updates(layers, updates), state

    return step


@jax.jit
def _accuracy(layers: Layers, pixels: Array, labels: Array) -> Array:
    return 100 * jnp.mean(ingredients.network(layers, pixels).argmax(axis=1) == labels)

"""Regularised softmax regression on the digits: the time to a small gradient."""

from collections.abc import Callable
from statistics import median
from typing import Any

import jax
import optax
from jax import Array

import trjax
from benchmarks.harness.markdown import duration, table
from benchmarks.harness.timing import best_of, compile_ahead
from benchmarks.problems.training import ingredients
from benchmarks.problems.training.ingredients import Layers
from benchmarks.problems.training.loop import Carry, full_batch_step
from trjax.optax import trust_region

_GTOL = 1e-6
_RIDGE = 1e-3
_MAX_STEPS = 5000
_OPTIMISERS: dict[str, Callable[[], Any]] = {
    "`trust_region()`": trust_region,
    "`trust_region(LBFGS())`": lambda: trust_region(trjax.LBFGS()),
    "`optax.lbfgs()`": optax.lbfgs,
}


def sections(seeds: int) -> list[str]:
    pixels, labels = ingredients.digits()

    def loss(layers: Layers) -> Array:
        penalty = _RIDGE / 2 * optax.tree.norm(layers, squared=True)
        return ingredients.cross_entropy(layers, pixels, labels) + penalty

    starts = [ingredients.random_layers(seed, (64, 10)) for seed in range(seeds)]
    rows = [[name, *_cells(make(), loss, starts)] for name, make in _OPTIMISERS.items()]
    return [
        "## Softmax regression",
        f"All {len(labels)} digits, with a ridge of {_RIDGE:g}, until the gradient's 2-norm is at "
        f"most {_GTOL:g}. The norm is recomputed at the end.",
        table(["Optimiser", "Reached", "Median time", "Each seed", "Updates", "Compile"], rows),
    ]


def _cells(optimiser: Any, loss: Callable[[Layers], Array], starts: list[Layers]) -> list[object]:
    step = full_batch_step(optimiser, loss)

    def is_unfinished(progress: tuple[Array, Carry]) -> Array:
        count, (_, state) = progress
        is_steep = optax.tree.norm(optax.tree.get(state, "grad")) > _GTOL
        return (count == 0) | (is_steep & (count < _MAX_STEPS))

    def train(layers: Layers) -> tuple[Array, Layers]:
        first = (0, (layers, optimiser.init(layers)))
        count, (layers, _) = jax.lax.while_loop(
            is_unfinished, lambda p: (p[0] + 1, step(*p)), first
        )
        return count, layers

    compiled = compile_ahead(train, starts[0])
    results, times = zip(*(best_of(compiled.call, start) for start in starts), strict=True)
    slope = jax.jit(lambda layers: optax.tree.norm(jax.grad(loss)(layers)))
    reached = sum(bool(slope(layers) <= _GTOL) for _, layers in results)
    return [
        *(f"{reached} of {len(starts)}", duration(median(times)), ", ".join(map(duration, times))),
        *(median(int(count) for count, _ in results), duration(compiled.seconds)),
    ]

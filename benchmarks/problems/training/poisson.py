"""A physics-informed network for −Δu = 2π² sin πx sin πy, with u = 0 on the unit square's edge."""

from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import trjax
from benchmarks.harness.markdown import duration, number, table
from benchmarks.problems.training import ingredients
from benchmarks.problems.training.ingredients import Layers
from benchmarks.problems.training.loop import Trainer, full_batch_step
from trjax.optax import trust_region

_WIDTHS = (2, 20, 20, 1)
_POINTS_PER_SIDE = 16
_MEMORIES = (10, 100)
_ADAM_RATES = (1e-3, 1e-2)
_TRUST_REGION_METHODS: dict[str, Callable[[], Any]] = {
    "GaussNewton(MoreSorensen())": lambda: trjax.GaussNewton(trjax.MoreSorensen()),
    "GaussNewton()": trjax.GaussNewton,
    "BFGS()": trjax.BFGS,
}


class _Result(NamedTuple):
    losses: list[float]
    error: float
    steps: float
    compile_time: float


def sections(seeds: int, seconds: float) -> list[str]:
    starts = [ingredients.random_layers(seed, _WIDTHS) for seed in range(seeds)]
    ours = {
        f"`trust_region({name})`": _train(
            trust_region(make()), starts, seconds, output_fn=_residual
        )
        for name, make in _TRUST_REGION_METHODS.items()
    }
    peers = {f"`optax.lbfgs(memory_size={m})`": optax.lbfgs(memory_size=m) for m in _MEMORIES}
    peers |= {f"`optax.adam({rate:g})`": optax.adam(rate) for rate in _ADAM_RATES}
    results = ours | {name: _train(peer, starts, seconds) for name, peer in peers.items()}
    best = min(median(result.losses) for result in ours.values())
    rows = [
        [
            *(name, f"{median(r.losses):.1e}", number(median(r.losses) / best)),
            *(", ".join(f"{loss:.1e}" for loss in r.losses), f"{r.error:.1e}"),
            *(r.steps, duration(r.compile_time)),
        ]
        for name, r in results.items()
    ]
    header = ["Optimiser", "Median loss", "Over trjax's best", "Each seed", "Error of u"]
    return [
        "## Physics-informed network",
        f"A Poisson problem on the unit square, with a tanh net of {optax.tree.size(starts[0])} "
        f"parameters, {_POINTS_PER_SIDE**2} inner points and {4 * _POINTS_PER_SIDE} on the edge. "
        f"The loss is the lowest seen within {seconds:g} s. The error is the largest on a finer "
        "grid, against the true solution.",
        table([*header, "Updates", "Compile"], rows),
    ]


def _train(optimiser: Any, starts: list[Layers], seconds: float, **extra: Any) -> _Result:
    carries = [(layers, optimiser.init(layers)) for layers in starts]
    trainer = Trainer(full_batch_step(optimiser, _loss, **extra), carries[0])
    losses, errors, steps = [], [], []
    for carry in carries:
        readings = list(trainer.readings(carry, seconds))
        lowest = min((reading.params for reading in readings), key=_loss)
        losses.append(float(_loss(lowest)))
        errors.append(float(_error(lowest)))
        steps.append(readings[-1].steps)
    return _Result(losses, median(errors), median(steps), trainer.compile_time)


def _ticks(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def _grid(count: int) -> np.ndarray:
    return np.stack(np.meshgrid(_ticks(count), _ticks(count)), axis=-1).reshape(-1, 2)


def _true_solution(points: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * points).prod(axis=1)


def _solution(layers: Layers, points: Array) -> Array:
    return ingredients.network(layers, 2 * points - 1, jnp.tanh)[:, 0]


def _residual(layers: Layers) -> Array:
    inner, ticks = _grid(_POINTS_PER_SIDE), _ticks(_POINTS_PER_SIDE)
    edge = np.array([p for t in ticks for p in ((t, 0), (t, 1), (0, t), (1, t))])

    def second_derivative(axis: np.ndarray) -> Array:
        along = (np.broadcast_to(axis, inner.shape),)

        def slope(points: Array) -> Array:
            return jax.jvp(lambda p: _solution(layers, p), (points,), along)[1]

        return jax.jvp(slope, (inner,), along)[1]

    equation = sum(map(second_derivative, np.eye(2))) + 2 * np.pi**2 * _true_solution(inner)
    parts = (equation, _solution(layers, edge))
    return jnp.concatenate([part / len(part) ** 0.5 for part in parts])


@jax.jit
def _loss(layers: Layers) -> Array:
    return jnp.sum(_residual(layers) ** 2) / 2


@jax.jit
def _error(layers: Layers) -> Array:
    points = _grid(50)
    return jnp.abs(_solution(layers, points) - _true_solution(points)).max()

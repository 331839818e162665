"""Whether every converged lane has a finite gradient in float32, on data with no planted answer."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import trjax
from benchmarks.problems.batches import layers

HEADER = ["Layer", "Lanes", "Converged", "Of those, with a NaN gradient"]
_BATCH, _ENTRIES = 2000, 5


def _onto_simplex(v: Array) -> tuple[Array, tuple[Array, Array]]:
    sol = trjax.minimize(
        lambda w: jnp.sum((w - v) ** 2),
        jnp.zeros_like(v),
        bounds=(0, 1),
        equality=lambda w: jnp.sum(w) - 1,
    )
    return sol.x * jnp.arange(_ENTRIES), (sol.success, sol.stats.steps)


def _vectors(seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((_BATCH, _ENTRIES), "float32")


def _programs(seed: int) -> layers.Program:
    """Costs that have nothing to do with the planted point, which stays feasible."""
    programs = layers.draw(_BATCH, "float32", seed)[0]
    costs = np.random.default_rng(seed).standard_normal(programs.c.shape, "float32")
    return programs._replace(c=3 * costs)


def rows(lanes: int = 100_000) -> Iterator[list[Any]]:
    for name, solve, draw in [
        ("Projection on a simplex", _onto_simplex, _vectors),
        ("A dense QP", layers.by_trjax, _programs),
    ]:
        run, converged, spoilt = jax.jit(functools.partial(layers.with_gradient, solve)), 0, 0
        for seed in range(lanes // _BATCH):
            (_, gradients), success, _ = jax.device_get(run(draw(seed)))
            sums = sum(leaf.reshape(_BATCH, -1).sum(axis=1) for leaf in jax.tree.leaves(gradients))
            converged, spoilt = converged + success.sum(), spoilt + np.isnan(sums[success]).sum()
        yield [name, lanes, converged, spoilt]

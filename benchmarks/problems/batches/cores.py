"""The Gaussian peaks on all cores: by a plain `vmap`, and with a thread for each part."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from benchmarks.harness.markdown import duration
from benchmarks.harness.timing import best_of, compile_ahead
from benchmarks.problems.batches import peaks

HEADER = ["Cores", "Its parts in turn", "A thread for each part", "Speed-up"]


def rows(lanes: int = 10_000) -> list[list[Any]]:
    cores = os.cpu_count() or 1
    batch = (np.split(whole, cores) for whole in peaks.draw(lanes - lanes % cores))
    parts = jax.device_put(list(zip(*batch, strict=True)))
    solve = compile_ahead(jax.vmap(peaks.fit), *parts[0]).call

    def wait_for(part: Any) -> Any:
        return jax.block_until_ready(solve(*part))

    with ThreadPoolExecutor(cores) as pool:
        ways = (lambda: list(map(wait_for, parts)), lambda: list(pool.map(wait_for, parts)))
        serial, threaded = np.min([[best_of(way)[1] for way in ways] for _ in range(3)], axis=0)
    return [[cores, duration(serial), duration(threaded), f"{serial / threaded:.2f}"]]

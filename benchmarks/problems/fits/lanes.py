"""What the lanes of a batch cost each other: NaNs among them, and `vmap` against `lax.map`."""

import functools

import jax
import numpy as np
from jax import Array

from benchmarks.harness import memory
from benchmarks.harness.markdown import duration, mark, number, table
from benchmarks.harness.timing import best_of, compile_ahead
from benchmarks.problems.fits import curves, solvers

_BATCH_SIZES = (100, 1000)


def sections(count: int) -> list[str]:
    batch = curves.draw(count)
    starts, data = jax.device_put((batch.starts, batch.data))
    whole = compile_ahead(jax.vmap(solvers.with_trjax), starts, data).call
    (clean, _), clean_time = best_of(whole, starts, data)

    is_spoilt = np.arange(count) % 10 == 0
    spoilt_data = jax.device_put(np.where(is_spoilt[:, None], np.nan, batch.data))
    (found, successes), spoilt_time = best_of(whole, starts, spoilt_data)
    is_same = np.array_equal(found[~is_spoilt], clean[~is_spoilt])
    nan_row = [mark(is_same), int(successes[is_spoilt].sum()), number(spoilt_time / clean_time)]

    ways = [("`vmap`", whole, clean_time)]
    for size in (size for size in _BATCH_SIZES if size < count):
        mapped = compile_ahead(functools.partial(_in_batches, size=size), starts, data).call
        ways.append((f"`lax.map(batch_size={size})`", mapped, best_of(mapped, starts, data)[1]))
    rows = [
        [name, duration(time), f"{count / time:,.0f}", number(memory.working_bytes(call) / 1e6)]
        for name, call, time in ways
    ]
    return [
        "## A tenth of the lanes NaN",
        table(["Others equal bit for bit", "NaN lanes that succeed", "Time over clean"], [nan_row]),
        "## `vmap` against `lax.map`",
        "With default settings. Memory is XLA's temporaries plus outputs.",
        table(["Batching", "Time", "Fits/s", "Memory, MB"], rows),
    ]


def _in_batches(starts: Array, data: Array, size: int) -> tuple[Array, Array]:
    return jax.lax.map(lambda curve: solvers.with_trjax(*curve), (starts, data), batch_size=size)

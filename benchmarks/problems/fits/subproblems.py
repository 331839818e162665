"""Very many small dense subproblems by `lax.map`."""

import resource
import sys
from typing import NamedTuple

import jax
from jax import Array

import trjax
from benchmarks.harness import memory
from benchmarks.harness.timing import best_of, compile_ahead

SIZE = 8
BATCH_SIZE = 1000


class Measurement(NamedTuple):
    count: int
    successes: int
    rate: float
    working_bytes: int
    peak_bytes: int


def measure(count: int) -> Measurement:
    """The peak is that of the process, so call this in a new one."""
    # Drawn in batches too, or the generator's temporaries would set the peak.
    keys = jax.random.split(jax.random.key(0), count)
    problems = jax.block_until_ready(jax.lax.map(_draw, keys, batch_size=BATCH_SIZE))
    call = compile_ahead(lambda p: jax.lax.map(_solve, p, batch_size=BATCH_SIZE), problems).call
    (_, successes), seconds = best_of(call, problems, repeats=max(1, min(5, 10**6 // count)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_bytes = peak if sys.platform == "darwin" else 1024 * peak
    working = memory.working_bytes(call)
    return Measurement(count, int(successes.sum()), count / seconds, working, peak_bytes)


def _draw(key: Array) -> tuple[Array, Array]:
    entries = jax.random.normal(key, (SIZE + 1, SIZE))
    return entries[1:] + entries[1:].T, entries[0]


def _solve(problem: tuple[Array, Array]) -> tuple[Array, Array]:
    step = trjax.solve_subproblem(*problem, 1.0)
    return step.p, step.success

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
    successes: int
    rate: float
    sample_rate: float
    """For the first few problems alone."""
    working_bytes: int
    peak_bytes: int


def measure(count: int, sample: int) -> Measurement:
    """The peak is that of the process, so call this in a new one."""
    # Drawn in batches too, or the generator's temporaries would set the peak.
    keys = jax.random.split(jax.random.key(0), count)
    problems = jax.block_until_ready(jax.lax.map(_draw, keys, batch_size=BATCH_SIZE))
    few = jax.tree.map(lambda x: x[:sample], problems)
    call, call_on_few = (compile_ahead(_solve_all, given).call for given in (problems, few))
    # Turns of equal length meet the machine's slow spells equally often.
    seconds, sample_seconds, turns = [], [], max(count // sample, 1)
    for _ in range(3):
        sample_seconds.append(sum(best_of(call_on_few, few, repeats=1)[1] for _ in range(turns)))
        seconds.append(best_of(call, problems, repeats=1)[1])
    successes = int(call(problems)[1].sum())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Measurement(
        successes=successes,
        rate=count / min(seconds),
        sample_rate=turns * len(few[0]) / min(sample_seconds),
        working_bytes=memory.working_bytes(call),
        peak_bytes=peak if sys.platform == "darwin" else 1024 * peak,
    )


def _solve_all(problems: tuple[Array, Array]) -> tuple[Array, Array]:
    return jax.lax.map(_solve, problems, batch_size=BATCH_SIZE)


def _draw(key: Array) -> tuple[Array, Array]:
    entries = jax.random.normal(key, (SIZE + 1, SIZE))
    return entries[1:] + entries[1:].T, entries[0]


def _solve(problem: tuple[Array, Array]) -> tuple[Array, Array]:
    step = trjax.solve_subproblem(*problem, 1.0)
    return step.p, step.success

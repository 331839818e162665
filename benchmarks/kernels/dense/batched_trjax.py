"""`jit(vmap(trjax.solve_subproblem))`, run in a worker."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness.timing import Compiled, compile_ahead, timed
from benchmarks.kernels.subproblems import Subproblem


class BatchResult(NamedTuple):
    steps: np.ndarray
    successes: np.ndarray
    seconds: float
    compile_seconds: float


def solve(problems: Sequence[Subproblem]) -> BatchResult:
    compiled = _compile(len(problems), problems[0].grad.size)
    arrays = jax.block_until_ready(
        [
            jnp.asarray(np.array([getattr(problem, name) for problem in problems]))
            for name in ("hessian", "grad", "radius")
        ]
    )
    step, seconds = timed(lambda: jax.block_until_ready(compiled.call(*arrays)))
    return BatchResult(np.asarray(step.p), np.asarray(step.success), seconds, compiled.seconds)


@functools.lru_cache(maxsize=1)
def _compile(batch: int, n: int) -> Compiled:
    import trjax  # Only the worker needs it.

    examples = (jnp.zeros(shape) for shape in ((batch, n, n), (batch, n), (batch,)))
    return compile_ahead(jax.vmap(trjax.solve_subproblem), *examples)

"""Measure compile time and run time apart."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

T = TypeVar("T")


class Compiled(NamedTuple):
    call: Callable[..., Any]
    seconds: float


def compile_ahead(function: Callable[..., Any], *example_args: Any) -> Compiled:
    """Trace, lower and compile `function` without running it, so that its first call is warm."""
    start = time.perf_counter()
    executable = jax.jit(function).lower(*example_args).compile()
    return Compiled(executable, time.perf_counter() - start)


def dispatch_synchronously() -> None:
    """Handing each call to a second thread on the same core only adds latency.

    It adds most for the peers that call from a Python loop.
    """
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def timed(run: Callable[[], T]) -> tuple[T, float]:
    """The result of `run`, which must wait for its own work, and the seconds that it took."""
    start = time.perf_counter()
    result = run()
    return result, time.perf_counter() - start


def best_of(call: Callable[..., T], *args: Any, repeats: int = 3) -> tuple[T, float]:
    """The result of a compiled call, and the least of its times."""
    runs = (timed(lambda: jax.block_until_ready(call(*args))) for _ in range(repeats))
    return min(runs, key=lambda run: run[1])

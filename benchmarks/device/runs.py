"""The worker's side: compile all of a job's programs at once, then run them one at a time.

Compilation is most of the command's time, and XLA does it outside Python's lock.
"""

import contextlib
import importlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.device.job import OURS, Job
from benchmarks.harness.timing import Compiled, best_of, timed

_MOST_RUNS, _SECONDS_OF_RUNS = 5, 3


class Case(NamedTuple):
    """A row of the table."""

    size: str
    dtype: str
    solver: str
    device: str


class Result(NamedTuple):
    compile_seconds: float
    seconds: float
    error: float
    tolerance: float
    unsolved: int
    """The lanes that claim no success."""


_prepared: dict[Case, tuple[Job, Any, Future[Compiled]]] = {}


def describe_devices(index: int) -> str:
    device, *others = _devices(index)
    runtime = " ".join(device.client.platform_version.split())
    beside = f", beside {_name(others[0])}" if others else ""
    return f"{_name(device)} is {device.device_kind} ({runtime}){beside}; {_cores()} CPU cores"


def prepare(name: str, is_small: bool, dtypes: Sequence[str], index: int) -> list[Case]:
    """The cases in the order to run them. Those on the chosen device matter most, so come first."""
    _prepared.clear()
    jax.clear_caches()
    module = importlib.import_module(f"benchmarks.device.jobs.{name}")
    jobs = {dtype: module.build(is_small, dtype) for dtype in dtypes}
    devices = _devices(index)
    peers = [(solver, devices[0]) for solver in jobs[dtypes[0]].solvers if solver != OURS]
    with ThreadPoolExecutor(_cores()) as pool:
        for solver, device in [*((OURS, device) for device in devices), *peers]:
            for dtype, job in jobs.items():
                with _settings(dtype, device):
                    compiled = _start_compiling(pool, job.solvers[solver], job.inputs, device)
                _prepared[Case(job.size, dtype, solver, _name(device))] = job, device, compiled
    return list(_prepared)


def measure(case: Case) -> Result:
    job, device, compiled = _prepared.pop(case)
    call, compile_seconds = compiled.result()
    with _settings(case.dtype, device):
        inputs = jax.block_until_ready(jax.device_put(job.inputs, device))
        (answer, success), seconds = best_of(call, *inputs, repeats=1)
        if repeats := min(_MOST_RUNS - 1, int(_SECONDS_OF_RUNS / seconds)):
            seconds = min(seconds, best_of(call, *inputs, repeats=repeats)[1])
    for leaf in jax.tree.leaves(answer):
        if leaf.dtype != case.dtype or leaf.devices() != {device}:
            raise RuntimeError(f"The answer is in {leaf.dtype} on {leaf.devices()}.")
    error = job.error(jax.tree.map(lambda leaf: np.asarray(leaf, float), answer))
    unsolved = int(np.count_nonzero(~np.asarray(success)))
    return Result(compile_seconds, seconds, float(error), job.tolerance, unsolved)


def _start_compiling(
    pool: ThreadPoolExecutor, solve: Callable[..., Any], inputs: Sequence[np.ndarray], device: Any
) -> Future[Compiled]:
    """A failure is kept for its own row, so that the other rows still run."""
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding) for a in inputs]
    try:
        lowered, tracing = timed(lambda: jax.jit(solve).lower(*shapes))
    except Exception as error:
        failed: Future[Compiled] = Future()
        failed.set_exception(error)
        return failed

    def finish() -> Compiled:
        with _settings(inputs[0].dtype.name, device):
            call, compiling = timed(lowered.compile)
        return Compiled(call, tracing + compiling)

    return pool.submit(finish)


@contextlib.contextmanager
def _settings(dtype: str, device: Any) -> Iterator[None]:
    # trjax asks for full products by itself, so the peers get them too.
    with (
        jax.enable_x64(dtype == "float64"),
        jax.default_device(device),
        jax.default_matmul_precision("highest"),
    ):
        yield


def _devices(index: int) -> list[Any]:
    """The chosen device, and then the CPU if that is another."""
    device = jax.devices()[index]
    try:
        cpu = jax.devices("cpu")[0]
    except RuntimeError:  # `JAX_PLATFORMS` has left it out.
        return [device]
    return [device] if device == cpu else [device, cpu]


def _name(device: Any) -> str:
    return f"{device.platform}:{device.id}"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

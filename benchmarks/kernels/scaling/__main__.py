"""Time a step of each method at its usual size and at ten times that, on JAX's default device.

It needs nothing but trjax, and runs unchanged on a CPU, a GPU or a TPU.
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.harness import command, machine
from benchmarks.harness.markdown import duration, mark, number, table
from benchmarks.harness.memory import working_bytes
from benchmarks.harness.timing import best_of, compile_ahead
from benchmarks.kernels.scaling.workloads import WORKLOADS, Workload

_GROWTH = 10
_LARGEST_ERROR = 1e-2


class _Cost(NamedTuple):
    step_seconds: float
    bytes: int
    compile_seconds: float
    is_right: bool


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.kernels.scaling", description=__doc__
    )
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument(
        "--times", type=command.positive_int, default=1, help="multiply every size by this"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    header = ["Workload", "Size", "Step", "Time grows", "Stated", "Memory", "It grows", "Stated"]
    rows = [_row(name, options.times, options.dtype) for name in WORKLOADS]
    device = jax.devices()[0]
    command.print_sections(
        "# Time and memory at ten times the size",
        "The step's time and the memory are for the size shown, and each growth is from there to "
        f"{_GROWTH} times that. Time is the best of five whole solves, over their steps. Memory is "
        "XLA's temporaries plus outputs. A solve is right if it claims success and is within "
        f"{_LARGEST_ERROR:g} of the known answer.",
        table([*header, "Compile", "Right"], rows),
        "## Measured on",
        f"{device.platform} ({device.device_kind}), {options.dtype}; "
        f"{machine.describe_host(['trjax', 'jax'])}",
    )


def _row(name: str, times: int, dtype: str) -> list[object]:
    workload = WORKLOADS[name]
    # Dense methods have a limit on their size.
    size = workload.size * (times if workload.memory_power == 1 else 1)
    small, large = (_measure(workload, n, dtype) for n in (size, _GROWTH * size))
    return [
        *(name, f"{size:,}", duration(small.step_seconds)),
        *(number(large.step_seconds / small.step_seconds), _GROWTH**workload.time_power),
        f"{small.bytes / 1e6:.3g} MB",
        *(number(large.bytes / small.bytes), _GROWTH**workload.memory_power),
        *(duration(large.compile_seconds), mark(small.is_right and large.is_right)),
    ]


def _measure(workload: Workload, size: int, dtype: str) -> _Cost:
    answer = workload.answer(size, dtype)
    call, compile_seconds = compile_ahead(workload.solve, answer)
    solution, seconds = best_of(call, answer, repeats=5)
    is_right = np.all(solution.success) and np.abs(solution.x - answer).max() <= _LARGEST_ERROR
    steps = int(np.max(solution.stats.steps))
    return _Cost(seconds / steps, working_bytes(call), compile_seconds, bool(is_right))


if __name__ == "__main__":
    main()

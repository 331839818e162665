"""Check and time trjax's main jobs on JAX's default device, beside the CPU and other libraries.

The exit status is 1 if an answer of trjax's is wrong or claims no success, or if a run raises,
crashes or doesn't end in time.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from typing import Any

from benchmarks.device import report, runs
from benchmarks.device.jobs import NAMES
from benchmarks.harness import command, machine
from benchmarks.harness.worker import RemoteError, Worker, WorkerDiedError

_DTYPES = ("float32", "float64")
_PACKAGES = ("trjax", "jax", "jaxlib", "optax", "optimistix", "numpy", "scipy")
_SECONDS = 460
_FAULTS = (RemoteError, TimeoutError, WorkerDiedError)


def main() -> int:
    options, start = _parse(), time.monotonic()
    end = start + options.seconds
    # A cache on disk would hide compile time.
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "0"
    failed = []
    # Only the worker opens the device, so a new one can have it after a crash or a hang.
    with Worker(preload=["jax"]) as worker:
        try:
            devices = worker.call(runs.describe_devices, options.device, timeout=options.seconds)
        except _FAULTS as fault:
            sys.exit(f"Device {options.device} can't be opened: {fault}")
        host = machine.describe_host(_PACKAGES)
        command.print_sections("# trjax on this device", f"{devices}.\n{host}.", report.LEGEND)
        report.print_header()
        for done, name in enumerate(options.jobs):
            # A job may take about twice its share, so one that hangs leaves time for the rest.
            now, waiting = time.monotonic(), len(options.jobs) - done
            if not _run(worker, name, options, now + 2 * (end - now) / (waiting + 1)):
                failed.append(name)
    outcome = f"Failed: {', '.join(failed)}" if failed else "All passed"
    print(f"\n{outcome}, in {time.monotonic() - start:.0f} s.")
    return int(bool(failed))


def _run(worker: Worker, name: str, options: argparse.Namespace, deadline: float) -> bool:
    """Print the job's rows, and return whether it passed."""

    def call(function: Callable[..., Any], *args: Any) -> Any:
        return worker.call(function, *args, timeout=max(deadline - time.monotonic(), 0))

    dtypes = [options.dtype] if options.dtype else _DTYPES
    try:
        cases = call(runs.prepare, name, options.small, dtypes, options.device)
    except _FAULTS as fault:
        report.print_failure(name, None, _reason(fault))
        worker.kill()
        return False
    has_passed, has_raised, references = True, False, {}
    while cases:
        case = cases.pop(0)
        is_first = case.dtype not in references
        references.setdefault(case.dtype, None)
        try:
            result = call(runs.measure, case)
        except _FAULTS as fault:
            report.print_failure(name, case, _reason(fault))
            has_raised = True
            while cases and not isinstance(fault, RemoteError):
                report.print_failure(name, cases.pop(0), "not run")
            continue
        if is_first:
            references[case.dtype] = result.seconds
        report.print_result(name, case, result, references[case.dtype])
        has_passed &= not report.has_failed(case, result)
    if has_raised:
        # An error on a GPU can spoil every later call in its process.
        worker.kill()
    return has_passed and not has_raised


def _reason(fault: Exception) -> str:
    if isinstance(fault, RemoteError):
        print(fault, file=sys.stderr)
        return "raised; the traceback is on stderr"
    return "out of time; see --seconds" if isinstance(fault, TimeoutError) else "crashed"


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    add = parser.add_argument
    add("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(NAMES)} (default: all)")
    add("--small", action="store_true", help="small sizes, for CI on a CPU")
    add("--dtype", choices=_DTYPES, help="only this precision")
    add("--device", type=int, default=0, metavar="K", help="index in jax.devices() (default: 0)")
    add(
        "--seconds",
        type=command.positive_seconds,
        default=_SECONDS,
        help=f"limit on the whole run (default: {_SECONDS})",
    )
    options = parser.parse_args()
    if unknown := [name for name in options.jobs if name not in NAMES]:
        parser.error(f"no job is called {unknown[0]!r}; choose from {', '.join(NAMES)}")
    options.jobs = options.jobs or NAMES
    return options


if __name__ == "__main__":
    sys.exit(main())

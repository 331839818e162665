"""Give every solver the same share of the machine, and say what that machine is."""

import os
import platform
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

_SETTINGS = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    # Most peers have only the CPU.
    "JAX_PLATFORMS": "cpu",
    # A cache on disk would hide compile time.
    "JAX_ENABLE_COMPILATION_CACHE": "0",
}


def use_one_core(cpu: int | None = None, rank: int = 0, dtype: str = "float64") -> None:
    """Confine processes started from now on to one core and one BLAS thread.

    The default core is the last but `rank`, so that processes of different ranks keep apart.
    BLAS and JAX read these settings on import, so timed code belongs in a `Worker`.
    """
    os.environ.update(_SETTINGS, JAX_ENABLE_X64=str(int(dtype == "float64")))
    # A forced core type keeps OpenBLAS from choosing its fastest kernels.
    os.environ.pop("OPENBLAS_CORETYPE", None)
    if not hasattr(os, "sched_setaffinity"):
        return
    allowed = sorted(os.sched_getaffinity(0))
    if cpu is not None and cpu not in allowed:
        raise SystemExit(f"--cpu must be one of {allowed}, not {cpu}")
    os.sched_setaffinity(0, {allowed[-1 - rank % len(allowed)] if cpu is None else cpu})


def describe(packages: Iterable[str]) -> str:
    """One line on the set-up that `use_one_core` has made."""
    cores = "one core" if hasattr(os, "sched_setaffinity") else "not pinned to a core"
    dtype = "float32" if os.environ.get("JAX_ENABLE_X64") == "0" else "float64"
    return f"{cores}, {dtype}; {describe_host(packages)}"


def describe_host(packages: Iterable[str]) -> str:
    """The processor, and the installed versions of `packages`."""
    versions = ", ".join(f"{package} {_version(package)}" for package in packages)
    flags = f"; XLA_FLAGS={os.environ['XLA_FLAGS']}" if os.environ.get("XLA_FLAGS") else ""
    return (
        f"{_processor()} ({platform.system()} {platform.machine()}); "
        f"Python {platform.python_version()}, {versions}{flags}"
    )


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or "unknown processor"

"""A Markdown table with fixed widths, so that each row can be printed as it ends."""

from collections.abc import Iterable

from benchmarks.device.job import OURS
from benchmarks.device.runs import Case, Result
from benchmarks.harness.markdown import duration, number

_WIDTHS = {
    "Job": 11,
    "Size": 22,
    "Precision": 9,
    "Solver": 17,
    "Device": 6,
    "Compile": 7,
    "Time": 7,
    "Ratio": 6,
    "Error": 7,
    "Limit": 5,
    "Verdict": 7,
}
LEGEND = (
    "Time is the best of up to five runs, and Ratio is that over trjax's on the first device. "
    "Compile includes tracing, and a job's programs compile at the same time. Error is measured by "
    "NumPy and SciPy alone."
)


def print_header() -> None:
    _print(_WIDTHS)
    _print("-" * width for width in _WIDTHS.values())


def has_failed(case: Case, result: Result) -> bool:
    """A peer's miss is shown, but is no fault of trjax's or of the device's."""
    return case.solver == OURS and (result.unsolved > 0 or not _is_right(result))


def print_result(job: str, case: Case, result: Result, reference: float | None) -> None:
    verdict = "right" if _is_right(result) else "WRONG" if case.solver == OURS else "peer misses"
    if result.unsolved:
        verdict += f", {result.unsolved} without success"
    times = [duration(result.compile_seconds), duration(result.seconds)]
    ratio = number(reference and result.seconds / reference)
    _print([job, *case, *times, ratio, f"{result.error:.1e}", f"{result.tolerance:.0e}", verdict])


def print_failure(job: str, case: Case | None, reason: str) -> None:
    _print([job, *(case or "-" * len(Case._fields)), *"-----", f"FAILED: {reason}"])


def _is_right(result: Result) -> bool:
    return result.error <= result.tolerance


def _print(cells: Iterable[str]) -> None:
    padded = (cell.ljust(width) for cell, width in zip(cells, _WIDTHS.values(), strict=True))
    print("| " + " | ".join(padded) + " |", flush=True)

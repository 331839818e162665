"""Throughput against Optimistix and SciPy, with trjax's `gtol` set to match each one's error."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.harness.markdown import duration, number, table
from benchmarks.harness.timing import Compiled, best_of, compile_ahead, timed
from benchmarks.problems.fits import curves, solvers
from benchmarks.problems.fits.curves import Curves

# Whether there are bounds, and the dtype.
VARIANTS = {"plain": (False, "float64"), "bounds": (True, "float64"), "float32": (False, "float32")}
_GTOLS = 10.0 ** np.arange(-1, -13, -0.5)
_SCIPY_SAMPLE = 300


class _Run(NamedTuple):
    name: str
    found: Any
    successes: Any
    seconds: float
    compile_time: float | None

    @property
    def rate(self) -> float:
        return len(self.found) / self.seconds


def sections(variant: str, count: int) -> list[str]:
    bounded, dtype = VARIANTS[variant]
    batch = curves.draw(count, bounded, dtype)
    with jax.enable_x64(dtype == "float64"):
        inputs = jax.device_put((batch.starts, batch.data))
        fit = functools.partial(solvers.with_trjax, bounded=bounded)
        defaults = _time("trjax, defaults", compile_ahead(jax.vmap(fit), *inputs), *inputs)
        gtols = list(_GTOLS.astype(dtype))
        tunable = compile_ahead(jax.vmap(fit, (0, 0, None)), *inputs, gtols[0])
        rows = [[*_cells(defaults, batch), "-", "-"]]
        for peer in _peer_runs(batch, inputs, bounded):
            # The peers' errors differ, so each gets the loosest `gtol` that does as well.
            for gtol in gtols:
                found = tunable.call(*inputs, gtol)[0][: len(peer.found)]
                if is_matched := batch.typical_error(found) <= batch.typical_error(peer.found):
                    break
            name = f"trjax, gtol={gtol:.0e}" + ("" if is_matched else " (less accurate)")
            ours = _time(name, tunable, *inputs, gtol)
            speedups = (number(run.rate / peer.rate) for run in (ours, defaults))
            rows += [[*_cells(peer, batch), *speedups], [*_cells(ours, batch), "-", "-"]]
    header = ["Solver", "Successes", "Error", "Worst", "Fits/s", "Compile"]
    return [
        f"## {count:,} fits in {dtype}{', with bounds' if bounded else ''}",
        table([*header, "Speed-up, matched", "Speed-up, defaults"], rows),
    ]


def _peer_runs(batch: Curves, inputs: Any, bounded: bool) -> Iterator[_Run]:
    if bounded:  # Neither Optimistix nor MINPACK takes bounds.
        yield _scipy_loop(batch, "trf", bounds=curves.BOUNDS)
        return
    compiled = compile_ahead(jax.vmap(solvers.with_optimistix), *inputs)
    yield _time("Optimistix `LevenbergMarquardt`", compiled, *inputs)
    if batch.data.dtype == np.float64:
        yield from (_scipy_loop(batch, method) for method in ("trf", "lm"))


def _scipy_loop(batch: Curves, method: str, **keywords: Any) -> _Run:
    sample = list(zip(batch.starts, batch.data, strict=True))[:_SCIPY_SAMPLE]
    results, seconds = timed(
        lambda: [solvers.with_scipy(*curve, method=method, **keywords) for curve in sample]
    )
    found, successes = zip(*results, strict=True)
    return _Run(f"SciPy `{method}`, in a loop", found, successes, seconds, None)


def _time(name: str, compiled: Compiled, *args: Any) -> _Run:
    (found, successes), seconds = best_of(compiled.call, *args)
    return _Run(name, found, successes, seconds, compiled.seconds)


def _cells(run: _Run, batch: Curves) -> list[str]:
    return [
        *(run.name, f"{np.count_nonzero(run.successes)} of {len(run.found)}"),
        *(f"{batch.typical_error(run.found):.1e}", f"{batch.errors(run.found).max():.1e}"),
        *(f"{run.rate:,.0f}", duration(run.compile_time)),
    ]

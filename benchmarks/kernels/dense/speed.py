"""Time per solve of a batch in trjax, against GALAHAD's `trs` on the same problems."""

import sys
from collections.abc import Sequence

import numpy as np

from benchmarks.harness.markdown import duration, number, table
from benchmarks.harness.worker import RemoteError, Worker, WorkerDiedError
from benchmarks.kernels import subproblems
from benchmarks.kernels.dense import batched_trjax, galahad_trs
from benchmarks.kernels.subproblems import Subproblem

SIZES = (3, 8, 32, 128, 500)

_ROUNDS = 5
_VALUE_TOLERANCE = 1e-8
_GALAHAD_SECONDS = 120.0


def report(worker: Worker, sizes: Sequence[int], seed: int) -> str:
    header = ["n", "Batch", "Compile", "trjax"]
    for mode in galahad_trs.MODES:
        header += [f"trs, {mode}", "Ratio"]
    header += ["Ratio to best", "Agree", "trjax worse"]
    with Worker() as galahad_worker:
        rows = [_compare(worker, galahad_worker, _batch(n, seed)) for n in sizes]
    return "\n\n".join(
        [
            "## Speed",
            (
                "Time per solve of `jit(vmap(solve_subproblem))` and of GALAHAD's `trs` called "
                f"from Python in its two dense modes, on Gaussian problems: the best of {_ROUNDS} "
                "interleaved rounds. Above 1, a ratio favours trjax. Solves agree if their model "
                f"values differ by at most {_VALUE_TOLERANCE:g} (relative) in both modes."
            ),
            table(header, rows),
        ]
    )


def _batch(n: int, seed: int) -> list[Subproblem]:
    # Enough to spread the cost of a call, and few enough that a round takes under a second.
    count = int(np.clip(2**19 // n**2, 4, 2000))
    rng = np.random.default_rng([seed, n])
    return [subproblems.gaussian(rng, n) for _ in range(count)]


def _compare(worker: Worker, galahad_worker: Worker, problems: list[Subproblem]) -> list[object]:
    ours: list[batched_trjax.BatchResult] = []
    theirs: dict[str, list[tuple[np.ndarray, float]]] = {mode: [] for mode in galahad_trs.MODES}
    # Taking turns spreads any change in the machine's load over all the solvers.
    for _ in range(_ROUNDS):
        ours.append(worker.call(batched_trjax.solve, problems))
        for mode in list(theirs):
            try:
                theirs[mode].append(
                    galahad_worker.call(galahad_trs.solve, problems, mode, timeout=_GALAHAD_SECONDS)
                )
            except (RemoteError, TimeoutError, WorkerDiedError) as error:
                print(f"trs ({mode}) failed: {error}", file=sys.stderr)
                del theirs[mode]

    count = len(problems)
    our_time = min(result.seconds for result in ours) / count
    times = {mode: min(seconds for _, seconds in runs) / count for mode, runs in theirs.items()}
    row = [problems[0].grad.size, count, duration(ours[0].compile_seconds), duration(our_time)]
    for mode in galahad_trs.MODES:
        time = times.get(mode)
        row += ["failed", "-"] if time is None else [duration(time), number(time / our_time)]
    if not theirs:
        return [*row, "-", "-", "-"]

    our_values = _model_values(problems, ours[0].steps)
    their_values = np.array([_model_values(problems, runs[0][0]) for runs in theirs.values()])
    # `trs` now and then returns a wrong step, so say which side a disagreement falls on.
    excess = (our_values - their_values) / np.abs(our_values)
    agree = np.all(np.abs(excess) <= _VALUE_TOLERANCE, axis=0)
    ours_worse = ~np.all(excess <= _VALUE_TOLERANCE, axis=0)
    best_ratio = number(min(times.values()) / our_time)
    return [*row, best_ratio, f"{agree.sum()} of {count}", ours_worse.sum()]


def _model_values(problems: Sequence[Subproblem], steps: np.ndarray) -> np.ndarray:
    """A step outside the region counts as no step, so that it cannot win by its length."""
    return np.array(
        [
            p.model_value(step) if p.infeasibility(step) <= _VALUE_TOLERANCE else 0.0
            for p, step in zip(problems, steps, strict=True)
        ]
    )

"""Time one large sparse subproblem against GALAHAD's `trs`, `gltr` and `trek`."""

import contextlib
import sys
from collections.abc import Callable

from benchmarks.harness import command
from benchmarks.harness.markdown import duration, mark, number, table
from benchmarks.harness.worker import RemoteError, Worker, WorkerDiedError
from benchmarks.kernels.sparse_step import problems, solvers
from benchmarks.kernels.sparse_step.solvers import Result

_ROUNDS, _PEER_SECONDS, _VALUE_TOLERANCE = 3, 10.0, 1e-8
_PEERS = {"trs": solvers.with_trs, "gltr": solvers.with_gltr, "trek": solvers.with_trek}
_METHOD = (
    f"The best of {_ROUNDS} interleaved rounds. A peer is left out after {_PEER_SECONDS:g} s, "
    f"or if its value is more than {_VALUE_TOLERANCE:g} (relative) above the lowest. Above 1, the "
    "ratio favours trjax."
)


def main() -> None:
    parser = command.make_parser("kernels.sparse_step", __doc__)
    graphs = list(problems.GRAPHS)
    parser.add_argument("--graphs", nargs="+", default=graphs, choices=graphs)
    options = parser.parse_args()
    header = ["Graph", "Case", "Compile", "trjax", "Solved", *_PEERS, "Ratio to the best"]
    with (
        command.reporting("Sparse subproblems", options.cpu, ["galahad-optrove"]) as worker,
        Worker() as peer_worker,
    ):
        rows = [
            _compare(worker, peer_worker, graph, case)
            for graph in options.graphs
            for case in problems.CASES
        ]
        command.print_sections(_METHOD, table(header, rows))


def _compare(worker: Worker, peer_worker: Worker, graph: str, case: str) -> list[object]:
    ours: list[Result] = []
    theirs: dict[str, list[Result]] = {name: [] for name in _PEERS}
    for _ in range(_ROUNDS):
        ours.append(worker.call(solvers.with_trjax, graph, case))
        for name in list(theirs):
            if result := _try(peer_worker, _PEERS[name], graph, case):
                theirs[name].append(result)
            else:
                del theirs[name]
    lowest = min(runs[0].value for runs in (ours, *theirs.values()))
    goal = lowest + _VALUE_TOLERANCE * abs(lowest)
    our_time = min(run.seconds for run in ours)
    times = {
        name: min(run.seconds for run in runs)
        for name, runs in theirs.items()
        if runs[0].value <= goal
    }
    row = [graph, case, duration(ours[0].compile_seconds), duration(our_time)]
    row += [mark(ours[0].success and ours[0].value <= goal)]
    row += [duration(times.get(name)) for name in _PEERS]
    row += [number(min(times.values()) / our_time if times else None)]
    print(*row, sep="  ", file=sys.stderr)
    return row


def _try(worker: Worker, solve: Callable[..., Result], graph: str, case: str) -> Result | None:
    with contextlib.suppress(RemoteError, TimeoutError, WorkerDiedError):
        return worker.call(solve, graph, case, timeout=_PEER_SECONDS)
    return None


if __name__ == "__main__":
    main()

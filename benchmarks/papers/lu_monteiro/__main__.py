"""Repeat Lu and Monteiro's Tables 3 and 4 with `ModifiedBarrier`, and print them in Markdown.

Results are appended to a file as they come. A later run with the same time limit resumes from it.
"""

import argparse
import sys

from benchmarks.harness import command, jsonl, machine
from benchmarks.harness.worker import Worker, WorkerDiedError
from benchmarks.papers.lu_monteiro import report, runs
from benchmarks.papers.lu_monteiro.paper import ROWS
from benchmarks.papers.lu_monteiro.records import Record
from benchmarks.problems.cutest.records import CRASHED, TIME_LIMIT

# For compiling, and for a solve whose later steps are slower than its first.
_GRACE_SECONDS = 120.0


def main() -> None:
    options = _parse_options()

    def is_chosen(record: Record) -> bool:
        return record.problem in options.problems and record.time_limit == options.limit

    if not options.report:
        machine.use_one_core(options.cpu)
        if options.redo:
            jsonl.drop(options.out, Record, is_chosen)
        _run_missing(options)
    chosen = sorted(filter(is_chosen, jsonl.read(options.out, Record)), key=lambda r: r.problem)
    if not chosen:
        sys.exit(f"No results in {options.out} for these problems and this time limit.")
    print(report.summary(chosen))


def _parse_options() -> argparse.Namespace:
    parser = command.make_parser("papers.lu_monteiro", __doc__)
    add = parser.add_argument
    add("--problems", nargs="+", default=list(ROWS), choices=ROWS, type=str.upper, metavar="NAME")
    add("--limit", type=command.positive_seconds, default=15.0, help="seconds (default: 15)")
    add("--redo", action="store_true", help="drop the results of these problems first")
    command.add_results_options(parser, "lu_monteiro")
    return parser.parse_args()


def _run_missing(options: argparse.Namespace) -> None:
    done = {r.problem for r in jsonl.read(options.out, Record) if r.time_limit == options.limit}
    description = machine.describe(["trjax", "jax", "numpy", "sif2jax"])
    with Worker(preload=["jax"]) as worker:
        for name in (name for name in dict.fromkeys(options.problems) if name not in done):
            job = (name, options.limit, description)
            try:
                record = worker.call(runs.solve, *job, timeout=2 * options.limit + _GRACE_SECONDS)
            except TimeoutError:
                record = Record(*job, TIME_LIMIT)
            except WorkerDiedError:
                record = Record(*job, CRASHED)
            jsonl.append(options.out, record)
            print(f"{name:<10} {record.status}", file=sys.stderr)


if __name__ == "__main__":
    main()

"""Compare IP-SSM with Steihaug's method as Erway and Gill do, and print a report in Markdown.

Results are appended to a file as they come, and a later run resumes from it.
"""

import argparse
import itertools
import sys

from benchmarks.harness import command, jsonl, machine
from benchmarks.harness.worker import Worker
from benchmarks.papers.erway_gill import report, runs
from benchmarks.papers.erway_gill.paper import COMPARISONS, PROBLEMS
from benchmarks.papers.erway_gill.records import SOLVERS, Record


def main() -> None:
    options = _parse_options()

    def is_chosen(record: Record) -> bool:
        return (
            record.problem in options.problems and record.preconditioner in options.preconditioners
        )

    if not options.report:
        machine.use_one_core(options.cpu)
        jsonl.drop(options.out, Record, lambda r: is_chosen(r) and r.solver in options.redo)
        _run_missing(options)
    chosen = list(filter(is_chosen, jsonl.read(options.out, Record)))
    if not chosen:
        sys.exit(f"No results in {options.out} for these problems and preconditioners.")
    print(report.summary(chosen))


def _parse_options() -> argparse.Namespace:
    parser = command.make_parser("papers.erway_gill", __doc__)
    add = parser.add_argument
    add("--problems", nargs="+", default=PROBLEMS, choices=PROBLEMS, type=str.upper, metavar="NAME")
    add("--preconditioners", nargs="+", default=list(COMPARISONS), choices=list(COMPARISONS))
    add("--redo", nargs="+", default=[], choices=SOLVERS, help="drop its results first")
    command.add_results_options(parser, "erway_gill")
    return parser.parse_args()


def _run_missing(options: argparse.Namespace) -> None:
    done = {(r.problem, r.preconditioner, r.solver) for r in jsonl.read(options.out, Record)}
    description = machine.describe(["trjax", "jax", "numpy", "sif2jax"])
    with Worker(preload=["jax"]) as worker:
        for job in itertools.product(options.problems, options.preconditioners, SOLVERS):
            problem, kind, solver = job
            if job in done or problem not in COMPARISONS[kind].evaluations:
                continue
            record = worker.call(runs.solve, *job, description)
            jsonl.append(options.out, record)
            print(
                f"{problem:<10} {kind:<9} {solver:<9}{record.evaluations:>6}  {record.status}",
                file=sys.stderr,
            )


if __name__ == "__main__":
    main()

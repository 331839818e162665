"""Run trjax and its peers on a list of CUTEst problems, and print a report in Markdown.

Results are appended to a file as they come. A later run with the same time limit resumes from it.
With --shard, processes share that file, and the last to finish prints the whole report.
"""

import argparse
import math
import re
import sys
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import jsonl, machine
from benchmarks.harness.markdown import duration
from benchmarks.problems.cutest import profiles, records, report, runner
from benchmarks.problems.cutest.lists import LISTS
from benchmarks.problems.cutest.records import Record
from benchmarks.problems.cutest.solvers import SOLVERS, applies


class _Shard(NamedTuple):
    rank: int
    """From 0."""
    total: int


def main() -> None:
    options = _parse_options()
    if not options.report:
        machine.use_one_core(options.cpu, options.shard.rank, LISTS[options.list].dtype)
        share = options.problems[options.shard.rank :: options.shard.total]
        _forget_runs_to_redo(share, options)
        _run_missing(share, options)
    chosen = [record for record in jsonl.read(options.out, Record) if _is_chosen(record, options)]
    if not chosen:
        sys.exit(f"No results in {options.out} for these solvers, problems, sizes and time limit.")
    print(report.summary(chosen, options.solvers, options.baseline, LISTS[options.list]))
    if options.table:
        print("\n" + report.per_problem(chosen))
    if options.profiles:
        profiles.draw(chosen, options.solvers, options.profiles)


def _parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.problems.cutest", description=__doc__
    )
    add = parser.add_argument
    solver = {"choices": list(SOLVERS), "metavar": "SOLVER"}
    add("--list", choices=list(LISTS), default="unconstrained", help="default: %(default)s")
    add("--solvers", nargs="+", help="any of %(choices)s", **solver)
    add("--problems", nargs="+", type=str.upper, metavar="NAME")
    add("--min-n", type=int, default=0, help="skip problems with fewer variables")
    add("--max-n", type=int, default=math.inf, help="skip problems with more variables")
    add("--limit", type=float, default=5.0, help="seconds of warm time for a solve (default: 5)")
    add("--redo", nargs="+", action="extend", default=[], help="drop its results first", **solver)
    add("--cpu", type=int, metavar="K", help="the core to run on (default: the last)")
    add(
        "--shard",
        type=_parse_shard,
        default="1/1",
        metavar="I/N",
        help="run every N-th problem from the I-th, by default on the I-th core from the last",
    )
    add("--out", type=Path, help="default: the list's own file in benchmarks/results")
    add("--report", action="store_true", help="report stored results and run nothing")
    add("--baseline", help="what the others are compared with (default: the first)", **solver)
    add("--table", action="store_true", help="also print a row for every run")
    add("--profiles", type=Path, metavar="IMAGE", help="also draw performance profiles")
    options = parser.parse_args()

    chosen = LISTS[options.list]
    options.problems = options.problems or chosen.names
    options.solvers = options.solvers or chosen.default_solvers
    options.out = options.out or jsonl.RESULTS / chosen.results_file
    if unknown := sorted(set(options.problems) - set(chosen.names)):
        parser.error(f"not on the {options.list} list: {', '.join(unknown)}")
    if not 0 < options.limit < math.inf:
        parser.error("--limit must be a positive number of seconds")
    options.baseline = options.baseline or options.solvers[0]
    options.solvers = list(dict.fromkeys([options.baseline, *options.solvers, *options.redo]))
    if unfit := [s for s in options.solvers if s not in chosen.default_solvers + chosen.others]:
        parser.error(f"not for the {options.list} list: {', '.join(unfit)}")
    return options


def _parse_shard(text: str) -> _Shard:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"must be I/N with 1 ≤ I ≤ N, such as 1/2, not {text!r}")
    return _Shard(int(match[1]) - 1, int(match[2]))


def _size_wanted(n: int, options: argparse.Namespace) -> bool:
    return options.min_n <= n <= options.max_n


def _is_chosen(record: Record, options: argparse.Namespace) -> bool:
    return (
        record.solver in options.solvers
        and record.problem in options.problems
        and record.time_limit == options.limit
        and _size_wanted(record.n, options)
    )


def _forget_runs_to_redo(problems: list[str], options: argparse.Namespace) -> None:
    """Drop them up front, so that an interrupted redo resumes and never mixes old with new."""

    def is_stale(record: Record) -> bool:
        # An exception is a fault in the code or the installation, not a result.
        redo = record.solver in options.redo or record.status == records.ERROR
        return redo and record.problem in problems and _is_chosen(record, options)

    jsonl.drop(options.out, Record, is_stale)


def _run_missing(problems: list[str], options: argparse.Namespace) -> None:
    stored = jsonl.read(options.out, Record)
    done = {(r.problem, r.solver) for r in stored if r.time_limit == options.limit}
    wrong_size = {r.problem for r in stored if not _size_wanted(r.n, options)}

    def missing(problem: str) -> list[str]:
        return [s for s in options.solvers if applies(s, problem) and (problem, s) not in done]

    pending = {p: solvers for p in problems if p not in wrong_size and (solvers := missing(p))}
    for record in runner.run(pending, options.limit, lambda n: _size_wanted(n, options)):
        jsonl.append(options.out, record)
        verdict = "solved" if record.solved else f"unsolved ({record.status})"
        print(
            f"{record.problem:<12} n={record.n:<7} {record.solver:<15}"
            f"{duration(record.time):>8}  {verdict}",
            file=sys.stderr,
        )


if __name__ == "__main__":
    main()

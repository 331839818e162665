"""Count false successes, false failures and true successes on problems with known answers."""

import itertools
from collections import Counter

from benchmarks.harness import command, jsonl
from benchmarks.harness.markdown import table
from benchmarks.problems.reliability import curves, tally
from benchmarks.problems.reliability.tally import Tally

_COLUMNS = ("true_successes", "false_successes", "false_failures", "true_failures")


def main() -> None:
    parser = command.make_parser("problems.reliability", __doc__)
    command.add_results_options(parser, "reliability")
    parser.add_argument("--seeds", type=command.positive_int, default=25, help="for each job")
    parser.add_argument("--compiled", action="store_true", help="evaluate nothing with NumPy")
    options = parser.parse_args()
    chosen = options.seeds, options.compiled

    def stored() -> list[Tally]:
        return [
            row for row in jsonl.read(options.out, Tally) if (row.seeds, row.is_compiled) == chosen
        ]

    with command.reporting("Whether a status can be trusted", options.cpu, ["mpmath"]) as worker:
        done = {(row.family, row.solver, row.dtype) for row in stored()}
        for job in [] if options.report else worker.call(tally.jobs):
            if job not in done:
                jsonl.append(options.out, worker.call(tally.run_afresh, *job, *chosen))
        rows = stored()
        command.print_sections(
            "Each family runs with every method or solver that applies, in float32 and float64, "
            "with default settings. A false failure is a right answer without success. Where no "
            "minimiser exists, every failure is a true one.",
            _summary(rows, "family"),
            _summary(rows, "solver"),
        )
        if not options.report:
            seeds = 5 * options.seeds
            counts = [[name, *worker.call(curves.best_fits, name, seeds)] for name in curves.CURVES]
            command.print_sections(
                f"How often the best fit is reached, of {2 * seeds} from ones and from far away.",
                table(["Curve", "trjax", "SciPy's `lm`", "SciPy's `trf`"], counts),
            )


def _summary(rows: list[Tally], key: str) -> str:
    totals: dict[str, Counter[str]] = {}
    for row, column in itertools.product(rows, _COLUMNS):
        totals.setdefault(getattr(row, key), Counter())[column] += getattr(row, column)
    totals["All"] = sum(totals.values(), Counter())
    header = [key, "instances", *(column.replace("_", " ") for column in _COLUMNS)]
    lines = [[name, sums.total(), *(sums[c] for c in _COLUMNS)] for name, sums in totals.items()]
    return table([title.capitalize() for title in header], lines)


if __name__ == "__main__":
    main()

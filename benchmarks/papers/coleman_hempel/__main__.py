"""Repeat Coleman and Hempel's Tables 1 to 12 with `PenaltyExact`, and print them in Markdown."""

from statistics import fmean

import numpy as np

from benchmarks.harness import command
from benchmarks.harness.markdown import mark, table
from benchmarks.papers.coleman_hempel import paper, reference, runs

_STARTS = {
    True: "the least eigenvalue of B on its null space",
    False: "a whole eigendecomposition, which costs far more than the paper's start",
}


def main() -> None:
    parser = command.make_parser("papers.coleman_hempel", __doc__)
    sizes = {"nargs": "+", "type": int, "choices": paper.SIZES, "default": paper.SIZES}
    parser.add_argument("--sizes", help="the values of n (default: all)", **sizes)
    options = parser.parse_args()
    numbers = [number for number, layout in paper.TABLES.items() if layout.n in options.sizes]

    with command.reporting("Coleman and Hempel's tables", options.cpu, ["mpmath"]) as worker:
        for as_published, start in _STARTS.items():
            rows = [_effort_row(k, worker.call(runs.efforts, k, as_published)) for k in numbers]
            header = ["Table", "Case", "n", "Failures", "Most", "Mean", "Paper's mean", "No more"]
            command.print_sections(
                f"## Factorisations of `PenaltyExact(rtol={paper.RTOL}, {as_published=})`",
                f"A failure is a status other than success, {paper.CRASH_ITERATIONS} "
                "factorisations or more, or a step whose recomputed length or value misses the "
                "paper's tolerance. Neither mean counts the work for the first multiplier, which "
                f"here is a QR factorisation of J and {start}.",
                table(header, rows),
            )
        errors = [error for number in numbers for error in worker.call(runs.errors, number)]
        header = ["μ", "Problems", "`PenaltyExact`, median", "Worst", "Dense, median", "Worst"]
        command.print_sections(
            "## Error of the step at the default tolerance",
            "Over every problem of these tables whose step is unique, relative to its length, or "
            "to the radius where it is zero. The reference is refined by Newton's method, with "
            f"{reference.DIGITS}-digit residuals, until it holds {reference.CORRECT_DIGITS} "
            "digits. The dense solver is `MoreSorensen` on B + JᵀJ/μ and ∇f + Jᵀc/μ.",
            table(header, [_error_row(mu, errors) for mu in paper.MUS]),
        )


def _effort_row(number: int, efforts: list[runs.Effort]) -> list[object]:
    layout, iterations = paper.TABLES[number], [effort.iterations for effort in efforts]
    failures, mean = sum(effort.failed for effort in efforts), fmean(iterations)
    return [
        *(number, layout.case, layout.n, f"{failures} of {len(efforts)}", max(iterations)),
        *(f"{mean:.2f}", f"{layout.mean:.2f}", mark(mean <= layout.mean)),
    ]


def _error_row(mu: float, errors: list[runs.Errors]) -> list[object]:
    pairs = np.array([(error.penalty, error.dense) for error in errors if error.mu == mu])
    cells = [f"{summary(column):.1e}" for column in pairs.T for summary in (np.median, np.max)]
    return [f"{mu:.0e}", len(pairs), *cells]


if __name__ == "__main__":
    main()

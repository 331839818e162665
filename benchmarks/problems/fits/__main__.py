"""Time many small fits and subproblems at once, and print a report in Markdown."""

from benchmarks.harness import command
from benchmarks.harness.markdown import number, table
from benchmarks.harness.worker import Worker
from benchmarks.problems.fits import curves, lanes, peers, subproblems

_PARTS = (*peers.VARIANTS, "lanes", "subproblems")


def main() -> None:
    parser = command.make_parser("problems.fits", __doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    add("--count", type=command.positive_int, default=10**4, help="fits (default: 10000)")
    add("--subproblems", type=command.positive_int, default=10**6, help="default: a million")
    options = parser.parse_args()

    with command.reporting("Many small problems", options.cpu, ["optimistix", "scipy"]) as worker:
        command.print_sections(
            f"Each fit is of a damped cosine with four parameters to {curves.TIMES.size} noisy "
            f"points. The error is the {curves.PERCENTILE}th percentile over the fits of the "
            "largest error in a parameter, against the minimiser in float64. Below each peer is "
            "trjax with the loosest `gtol` that matches its error, and the speed-ups are trjax's "
            "over that peer. SciPy has its defaults and an analytic Jacobian, and fits a sample."
        )
        for variant in (part for part in options.parts if part in peers.VARIANTS):
            command.print_sections(*worker.call(peers.sections, variant, options.count))
        if "lanes" in options.parts:
            command.print_sections(*worker.call(lanes.sections, options.count))
        if "subproblems" in options.parts:
            _report_subproblems(worker, options.subproblems, options.count)


def _report_subproblems(worker: Worker, count: int, sample: int) -> None:
    worker.kill()  # A new process, whose peak memory is that of this run.
    found = worker.call(subproblems.measure, count, sample)
    row = [
        *(f"{figure:,.0f}" for figure in (count, found.successes, found.rate)),
        f"{found.rate / found.sample_rate:.0%}",
        *(number(size / 1e9) for size in (found.working_bytes, found.peak_bytes)),
    ]
    share = f"Of the rate for {sample:,}"
    header = ["Subproblems", "Successes", "Per second", share, "Working, GB", "Peak, GB"]
    command.print_sections(
        f"## Subproblems of n = {subproblems.SIZE}",
        f"Random indefinite ones, by `lax.map(batch_size={subproblems.BATCH_SIZE})`. Working "
        "memory is XLA's temporaries plus outputs. The peak is the resident size of the whole "
        "process, with the inputs and the compiler.",
        table(header, [row]),
    )


if __name__ == "__main__":
    main()

"""Measure the accuracy and the cost of low-rank subproblems, and print a report in Markdown."""

from benchmarks.harness import command
from benchmarks.kernels.low_rank import accuracy, growth

_PARTS = {"accuracy": accuracy, "growth": growth}


def main() -> None:
    parser = command.make_parser("kernels.low_rank", __doc__)
    parser.add_argument("part", nargs="?", choices=list(_PARTS), help="default: both")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with command.reporting("Low-rank subproblems", options.cpu) as worker:
        for part in [_PARTS[options.part]] if options.part else _PARTS.values():
            command.print_sections(*worker.call(part.report, options.seed))


if __name__ == "__main__":
    main()

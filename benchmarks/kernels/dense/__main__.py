"""Measure the accuracy and speed of dense subproblem solves, and print a report in Markdown."""

from benchmarks.harness import command
from benchmarks.kernels.dense import accuracy, speed

_PARTS = {"accuracy": accuracy, "speed": speed}


def main() -> None:
    parser = command.make_parser("kernels.dense", __doc__)
    parser.add_argument("part", nargs="?", choices=list(_PARTS), help="default: both")
    parser.add_argument("--sizes", nargs="+", type=int, metavar="N", help="numbers of variables")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.sizes and min(options.sizes) < 2:
        parser.error("--sizes must be at least 2")
    peers = ("scipy", "galahad-optrove")
    with command.reporting("Dense subproblems", options.cpu, peers) as worker:
        for part in [_PARTS[options.part]] if options.part else _PARTS.values():
            command.print_sections(part.report(worker, options.sizes or part.SIZES, options.seed))


if __name__ == "__main__":
    main()

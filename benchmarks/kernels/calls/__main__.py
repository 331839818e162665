"""Time the first call against `optax.lbfgs`, and the second against SciPy's `trust-exact`."""

from benchmarks.harness import command
from benchmarks.kernels.calls import first, second


def main() -> None:
    options = command.make_parser("calls", __doc__).parse_args()
    with command.reporting("The cost of a call", options.cpu, ["optax", "scipy"]) as worker:
        for part in (second, first):
            command.print_sections(*worker.call(part.report))


if __name__ == "__main__":
    main()

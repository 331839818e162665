"""Time a first and a warm call against `optax.lbfgs`, and a second one against SciPy."""

from benchmarks.harness import command
from benchmarks.kernels.calls import first, second, warm


def main() -> None:
    options = command.make_parser("kernels.calls", __doc__).parse_args()
    with command.reporting("The cost of a call", options.cpu, ["optax", "scipy"]) as worker:
        for part in (second, warm, first):
            command.print_sections(*worker.call(part.report))


if __name__ == "__main__":
    main()

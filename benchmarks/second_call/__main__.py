"""Time repeated calls outside `jit` on Rosenbrock's function, against SciPy's `trust-exact`."""

from benchmarks import command
from benchmarks.second_call import calls


def main() -> None:
    options = command.make_parser("second_call", __doc__).parse_args()
    with command.reporting("A call outside jit", options.cpu, ["scipy"]) as worker:
        command.print_sections(*worker.call(calls.report))


if __name__ == "__main__":
    main()

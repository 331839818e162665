"""Time a first answer and a warm call against `optax.lbfgs`, and a later one against SciPy."""

from benchmarks.harness import command
from benchmarks.kernels.calls import answer, first, second, warm

_PARTS = {"answer": answer, "second": second, "warm": warm, "first": first}


def main() -> None:
    parser = command.make_parser("kernels.calls", __doc__)
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=list(_PARTS))
    options = parser.parse_args()
    with command.reporting("The cost of a call", options.cpu, ["optax", "scipy"]) as worker:
        for part in map(_PARTS.get, options.parts):
            # That part starts processes of its own.
            command.print_sections(*part.report() if part is answer else worker.call(part.report))


if __name__ == "__main__":
    main()

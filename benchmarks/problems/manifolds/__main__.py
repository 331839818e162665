"""The default call on manifolds, beside Pymanopt's `TrustRegions`."""

from benchmarks.harness import command, machine
from benchmarks.harness.markdown import table
from benchmarks.harness.worker import Worker
from benchmarks.problems.manifolds import problems, race


def main() -> None:
    options = command.make_parser("problems.manifolds", __doc__).parse_args()
    machine.use_one_core(options.cpu)
    with Worker() as worker:
        rows = [worker.call(race.row, name) for name in problems.PROBLEMS]
    command.print_sections(table(race.HEADER, rows))
    print(machine.describe(["trjax", "jax", "pymanopt"]))


if __name__ == "__main__":
    main()

"""Time small problems in batches and in loops, beside the specialists."""

import os
from pathlib import Path

from benchmarks.harness import command, machine
from benchmarks.harness.worker import Worker
from benchmarks.problems.batches import report


def main() -> None:
    parser = command.make_parser("problems.batches", __doc__)
    parts = [*report.RACES, *report.TABLES]
    parser.add_argument("--parts", nargs="*", choices=parts, default=parts)
    parser.add_argument("--maros", type=Path, metavar="FOLDER", help="of OSQP's .mat files")
    parser.add_argument("--unpinned", action="store_true", help="race on all cores")
    options = parser.parse_args()
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    machine.use_one_core(options.cpu)
    for part in options.parts:
        with Worker() as worker:
            if allowed and (options.unpinned or part == "cores"):
                worker.call(os.sched_setaffinity, 0, allowed)
            command.print_sections(*worker.call(report.sections, part))
    if options.maros:
        with Worker() as worker:
            command.print_sections(*worker.call(report.quadratic_programs, options.maros))
    print(machine.describe_host(["trjax", "jax", "optax", "qpax", "piqp"]))


if __name__ == "__main__":
    main()

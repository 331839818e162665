"""Sparse direct steps against GTSAM, Ceres and CHOLMOD, on one core.

The folder holds intel.g2o, manhattan.g2o, city10000.g2o and sphere2500.g2o as SE-Sync distributes
them, and ladybug-49.txt, the smallest Ladybug problem of "Bundle Adjustment in the Large".
"""

import os
from pathlib import Path

from benchmarks.harness import machine
from benchmarks.harness.command import make_parser, print_sections
from benchmarks.harness.markdown import table
from benchmarks.harness.worker import Worker
from benchmarks.problems.sparse import measure, problems, races

_FILES = (*problems.GRAPHS, problems.BUNDLE)
_HEADERS = {
    "peers": races.HEADER,
    "generated": races.HEADER,
    "starts": races.STARTS_HEADER,
    "marginals": ("Problem", "GTSAM", "trjax", "Ratio", "Largest difference", "Compilation"),
    "factors": ("Matrix", "CHOLMOD's factorisation", "trjax's whole step", "Ratio"),
    "growth": ("Poses", "Entries of CHOLMOD's factor", "Its time", "trjax's step", "Memory"),
    "gradient": ("Problem", "Solve", "Solve and gradient", "Ratio", "Error"),
}


def main() -> None:
    parser = make_parser("problems.sparse", __doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=list(_HEADERS), default=list(_HEADERS))
    parser.add_argument("--problems", nargs="+", choices=_FILES, default=_FILES)
    parser.add_argument("--unpinned", action="store_true", help="run on all cores")
    options = parser.parse_args()
    allowed = os.sched_getaffinity(0) if options.unpinned else None
    machine.use_one_core(options.cpu)
    folder, names = options.folder, options.problems
    jobs = {
        "peers": [
            (races.on_file, folder, name, kind) for name in names for kind in races.kinds(name)
        ],
        "generated": [(races.on_generated, name) for name in races.GENERATED],
        "starts": [(races.from_poor_starts, *kind) for kind in races.POOR_STARTS],
        "marginals": [(races.marginals, folder, name) for name in names if name in problems.GRAPHS],
        "factors": [(measure.against_cholmod, folder, name) for name in (*measure.GRIDS, *names)],
        "growth": [(measure.growth, poses) for poses in (10_000, 100_000)],
        "gradient": [(measure.gradient, folder, name) for name in names if name in _FILES[:2]],
    }
    for part in options.parts:
        rows = []
        for job in jobs[part]:
            with Worker() as worker:
                if allowed:
                    worker.call(os.sched_setaffinity, 0, allowed)
                rows.append(worker.call(*job))
        print_sections(table(_HEADERS[part], rows))
    print(machine.describe_host(["trjax", "jax", "gtsam", "cvxopt"]))


if __name__ == "__main__":
    main()

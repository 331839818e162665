"""Time small problems in batches and in loops, beside the specialists."""

import importlib
import math
import os
from pathlib import Path
from typing import Any

from benchmarks.harness import command, machine
from benchmarks.harness.markdown import mark, table
from benchmarks.harness.worker import Worker

_RACES = {
    "peaks": "10,000 Gaussian peaks",
    "layers": "512 dense QPs, with a gradient",
    "closed_loop": "200 turns of linear MPC",
    "rosenbrock": "One warm solve of Rosenbrock's function",
}
_TABLES = {"finite": "Gradients in float32", "cores": "All cores"}


def _module(name: str) -> Any:
    return importlib.import_module(f"benchmarks.problems.batches.{name}")


def _table(part: str) -> str:
    if part in _TABLES:
        return table(_module(part).HEADER, _module(part).rows())
    importlib.import_module("benchmarks.harness.timing").dispatch_synchronously()
    rows = _module(part).rows()
    return table(_module("race").HEADER, [row.cells(rows[0]) for row in rows])


def _compare(path: Path) -> dict[str, Any]:
    return _module("maros").compare(path)


def _maros(folder: Path) -> None:
    found = []
    for path in sorted(folder.glob("*.mat")):
        with Worker() as worker:
            found.append(worker.call(_compare, path))
    rows = [
        [r["name"], r["n"], *map(mark, r["solved"]), *r["steps"], f"{r['gap']:.0e}"] for r in found
    ]
    header = ["Problem", "n", "trjax", "PIQP", "Steps", "PIQP's", "Gap in the value"]
    logs = [math.log(r["steps"][0] / r["steps"][1]) for r in found if r["name"].startswith("Q")]
    ratio = math.exp(sum(logs) / len(logs)) if logs else math.nan
    summary = (
        f"On those that start with Q, the geometric mean of the ratio of steps is {ratio:.2f}."
    )
    command.print_sections("## Maros and Mészáros's QPs", table(header, rows), summary)


def main() -> None:
    parser = command.make_parser("problems.batches", __doc__)
    titles = _RACES | _TABLES
    parser.add_argument("--parts", nargs="*", choices=list(titles), default=list(titles))
    parser.add_argument("--maros", type=Path, metavar="FOLDER", help="of OSQP's .mat files")
    parser.add_argument("--unpinned", action="store_true", help="race on all cores")
    options = parser.parse_args()
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    for part in options.parts:
        machine.use_one_core(options.cpu, dtype="float32" if part == "finite" else "float64")
        if allowed and (options.unpinned or part == "cores"):
            os.sched_setaffinity(0, allowed)
        with Worker() as worker:
            command.print_sections(f"## {titles[part]}", worker.call(_table, part))
    if options.maros:
        machine.use_one_core(options.cpu)
        _maros(options.maros)
    print(machine.describe_host(["trjax", "jax", "optax", "qpax", "piqp"]))


if __name__ == "__main__":
    main()

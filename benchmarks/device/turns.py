"""Count a GPU's sequential work in each job of `benchmarks.device`, with no GPU."""

import importlib
import os

import jax
import numpy as np

from benchmarks.device.counting import Counts, count
from benchmarks.device.job import OURS
from benchmarks.device.jobs import NAMES
from benchmarks.harness import command
from benchmarks.harness.markdown import mark, table

_BATCHED = {"subproblems": (0, 1, 2), "fits": (0, 1), "qp_layer": (0, 1, 4)}
"""The inputs that have lanes. A larger batch repeats them, so that its slowest lane is the same."""
_STEPS = {"minibatch": 1000, "subproblems": 1}
"""Of the jobs that don't run the solvers' loop."""


def measure(name: str, dtype: str, times: int) -> tuple[str, Counts, bool]:
    """The job's size, its counts, and whether its answer is right."""
    module = importlib.import_module(f"benchmarks.device.jobs.{name}")
    if name not in _BATCHED:
        job = module.build(True, dtype, times)
        (answer, success), counts = count(job.solvers[OURS], *job.inputs)
    else:
        job = module.build(True, dtype)
        inputs = [
            np.concatenate([a] * times) if k in _BATCHED[name] else a
            for k, a in enumerate(job.inputs)
        ]
        (answer, success), counts = count(job.solvers[OURS], *inputs)
        answer = jax.tree.map(lambda leaf: leaf[: len(leaf) // times], answer)
    error = job.error(jax.tree.map(lambda leaf: np.asarray(leaf, float), answer))
    return job.size, counts, bool(np.all(success) and error <= job.tolerance)


def main() -> int:
    parser = command.make_parser("device.turns", __doc__)
    parser.add_argument("--jobs", nargs="+", choices=NAMES, default=NAMES)
    names, rows, has_passed = parser.parse_args().jobs, [], True
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")  # Nothing is timed.
    for name in names:
        sizes, counts, checks = zip(*(measure(name, "float32", k) for k in (1, 10)), strict=True)
        steps = [_STEPS.get(name, own.steps) for own in counts]
        columns = [[own[k] / n for own, n in zip(counts, steps, strict=True)] for k in range(3)]
        is_sound = all(checks) and not (name in _BATCHED and columns[0][1] > columns[0][0])
        cells = [f"{small:,.0f}, {large:,.0f}" for small, large in (steps, *columns)]
        rows.append([name, sizes[0], *cells, mark(is_sound)])
        has_passed &= is_sound
    command.print_sections(
        "# Sequential work on CUDA",
        "The means over the steps of a whole float32 run, at the size shown and at ten times that. "
        "A job passes if its answers are right, and if a batch takes no more turns for more lanes.",
        table(["Job", "Size", "Steps", "Turns", "Kernels", "Scatter-adds", "Passes"], rows),
    )
    return int(not has_passed)


if __name__ == "__main__":
    raise SystemExit(main())

"""The tables, each made in a worker."""

import math
from pathlib import Path

import jax

from benchmarks.harness.markdown import mark, table
from benchmarks.harness.timing import dispatch_synchronously
from benchmarks.problems.batches import (
    closed_loop,
    cores,
    finite,
    layers,
    maros,
    peaks,
    race,
    rosenbrock,
)

RACES = {
    "peaks": ("10,000 Gaussian peaks", peaks),
    "layers": ("512 dense QPs, with a gradient", layers),
    "closed_loop": ("200 turns of linear MPC", closed_loop),
    "rosenbrock": ("One warm solve of Rosenbrock's function", rosenbrock),
}
TABLES = {"finite": ("Gradients in float32", finite), "cores": ("All cores", cores)}


def sections(part: str) -> list[str]:
    if part in TABLES:
        title, module = TABLES[part]
        return [f"## {title}", table(module.HEADER, module.rows())]
    dispatch_synchronously()
    title, module = RACES[part]
    rows = module.rows()
    return [f"## {title}", table(race.HEADER, [row.cells(rows[0]) for row in rows])]


def quadratic_programs(folder: Path) -> list[str]:
    rows, logs = [], []
    for path in sorted(folder.glob("*.mat")):
        found = maros.compare(path)
        (ours, peer), solved = found["steps"], map(mark, found["solved"])
        rows.append([path.stem, found["n"], *solved, ours, peer, f"{found['gap']:.0e}"])
        logs += [math.log(ours / peer)] if path.stem.startswith("Q") else []
        jax.clear_caches()
    header = ["Problem", "n", "trjax", "PIQP", "Steps", "PIQP's", "Gap in the value"]
    ratio = math.exp(sum(logs) / len(logs)) if logs else math.nan
    summary = f"On those that start with Q, the ratio of steps has a geometric mean of {ratio:.2f}."
    return ["## Maros and Mészáros's QPs", table(header, rows), summary]

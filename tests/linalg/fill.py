"""The size of the sparse factor with METIS's order, and with the one that replaces it."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import scipy.sparse

import trjax
from benchmarks.problems.sparse import problems
from trjax._linalg.cholesky.analysis import analyse
from trjax._linalg.sparse.pattern import as_pattern


def _grid(side: int, dimensions: int) -> Any:
    path = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    grid = path
    for _ in range(dimensions - 1):
        grid = scipy.sparse.kronsum(grid, path)
    return grid


def _patterns(folder: Path) -> Iterator[tuple[str, Any]]:
    yield from [("Chain", _grid(12_000, 1)), ("300²", _grid(300, 2)), ("25³", _grid(25, 3))]
    for name in (*problems.GRAPHS, problems.BUNDLE):
        jacobian = trjax.find_sparsity(*problems.load(folder, name)).astype(float)
        yield name, jacobian.T @ jacobian


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    print("| Pattern | Entries with METIS | Without | Ratio |\n| --- | --- | --- | --- |")
    for name, matrix in _patterns(parser.parse_args().folder):
        usual = _entries(matrix)
        with mock.patch.dict(sys.modules, pymetis=None):
            fallback = _entries(matrix)
        print(f"| {name} | {usual:,} | {fallback:,} | {fallback / usual:.2f} |", flush=True)


def _entries(matrix: Any) -> int:
    analyse.cache_clear()
    analysis = analyse(as_pattern(matrix, None))
    assert analysis is not None
    return analysis.factor_entries


if __name__ == "__main__":
    main()

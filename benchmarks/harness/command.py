"""What the benchmarks' command lines and reports have in common."""

import argparse
import contextlib
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks.harness import jsonl, machine
from benchmarks.harness.worker import Worker


def make_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=description)
    parser.add_argument("--cpu", type=int, metavar="K", help="core to run on (default: the last)")
    return parser


def add_results_options(parser: argparse.ArgumentParser, name: str) -> None:
    """For a benchmark that stores its results, and resumes from them."""
    path = jsonl.RESULTS / f"{name}.jsonl"
    add = parser.add_argument
    add("--out", type=Path, default=path, help=f"default: benchmarks/results/{path.name}")
    add("--report", action="store_true", help="report stored results and run nothing")


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def positive_seconds(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number of seconds, not {text!r}")
    return float(text)


@contextlib.contextmanager
def reporting(title: str, cpu: int | None, peers: Iterable[str] = ()) -> Iterator[Worker]:
    """A worker on one core. What the block prints goes between the title and the machine's name."""
    machine.use_one_core(cpu)
    print_sections(f"# {title}")
    with Worker(preload=["jax"]) as worker:
        yield worker
    print(f"## Measured on\n\n{machine.describe(['trjax', 'jax', 'numpy', *peers])}")


def print_sections(*sections: str) -> None:
    print(*sections, sep="\n\n", end="\n\n", flush=True)

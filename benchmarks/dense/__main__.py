"""Measure the accuracy and speed of dense subproblem solves, and print a report in Markdown."""

import argparse

from benchmarks import machine
from benchmarks.dense import accuracy, speed
from benchmarks.worker import Worker

_PARTS = {"accuracy": accuracy, "speed": speed}
_PACKAGES = ("trjax", "jax", "scipy", "numpy", "galahad-optrove")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dense", description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(_PARTS), help="default: both")
    parser.add_argument("--sizes", nargs="+", type=int, metavar="N", help="numbers of variables")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cpu", type=int, metavar="K", help="core to run on (default: the last)")
    options = parser.parse_args()
    if options.sizes and min(options.sizes) < 2:
        parser.error("--sizes must be at least 2")

    machine.use_one_core(options.cpu)
    print("# Dense subproblems\n")
    with Worker(preload=["jax"]) as worker:
        for part in [_PARTS[options.part]] if options.part else _PARTS.values():
            print(part.report(worker, options.sizes or part.SIZES, options.seed) + "\n", flush=True)
    print(f"## Measured on\n\n{machine.describe(_PACKAGES)}")


if __name__ == "__main__":
    main()

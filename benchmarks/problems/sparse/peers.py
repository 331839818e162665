"""GTSAM's Levenberg–Marquardt and Ceres's dense Schur complement, with default settings."""

import subprocess
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness.jsonl import RESULTS
from benchmarks.problems.sparse.problems import Graph

NEAR = 1e-4
"""A value this close to the peer's last, relatively, has reached it."""


class Trace(NamedTuple):
    """After each iteration."""

    seconds: np.ndarray
    values: np.ndarray

    @property
    def goal(self) -> float:
        return float(self.values.min()) * (1 + NEAR)

    @property
    def seconds_to_goal(self) -> float:
        return float(self.seconds[np.argmax(self.values <= self.goal)])


def run_gtsam(graph: Graph) -> Trace:
    import gtsam

    def pose(p: np.ndarray) -> object:
        if len(p) == 3:
            return gtsam.Pose2(*p)
        return gtsam.Pose3(gtsam.Rot3.Quaternion(*np.roll(p[3:], 1) / np.linalg.norm(p[3:])), p[:3])

    is_planar = graph.poses.shape[1] == 3
    between = gtsam.BetweenFactorPose2 if is_planar else gtsam.BetweenFactorPose3
    pin = gtsam.NonlinearEqualityPose2 if is_planar else gtsam.NonlinearEqualityPose3
    factors, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for number, p in enumerate(graph.poses):
        start.insert(number, pose(p))
    factors.add(pin(0, pose(graph.poses[0])))
    for (i, j), z, root in zip(graph.edges, graph.measurements, graph.roots, strict=True):
        root = root if is_planar else np.roll(root, 3, axis=1)  # GTSAM puts the rotation first.
        factors.add(between(i, j, pose(z), gtsam.noiseModel.Gaussian.Information(root.T @ root)))

    begun, options = time.perf_counter(), gtsam.LevenbergMarquardtParams()
    optimizer = gtsam.LevenbergMarquardtOptimizer(factors, start, options)
    rows = [(0.0, optimizer.error())]
    while len(rows) < 2 or not gtsam.checkConvergence(options, rows[-2][1], rows[-1][1]):
        optimizer.iterate()
        rows.append((time.perf_counter() - begun, optimizer.error()))
    return Trace(*np.array(rows).T)


def run_ceres(path: Path) -> Trace:
    source, program = Path(__file__).with_name("ceres_driver.cc"), RESULTS / "ceres_driver"
    if not program.exists():
        RESULTS.mkdir(exist_ok=True)
        flags = ["-O3", "-DNDEBUG", "-std=c++17", "-I/usr/include/eigen3"]
        subprocess.run(["g++", *flags, source, "-o", program, "-lceres", "-lglog"], check=True)
    output = subprocess.run([program, path], check=True, capture_output=True, text=True).stdout
    return Trace(*np.array(output.split(), float).reshape(-1, 2).T)

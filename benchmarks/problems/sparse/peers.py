"""GTSAM's Levenberg–Marquardt and Ceres's dense Schur complement, with default settings."""

import subprocess
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness.jsonl import RESULTS
from benchmarks.problems.sparse.problems import Graph

GTSAM_TOLERANCE, CERES_TOLERANCE = 1e-5, 1e-6
"""The relative change of the value at which each ends."""


class Trace(NamedTuple):
    """After each iteration."""

    seconds: np.ndarray
    values: np.ndarray


def _in_gtsam(graph: Graph) -> tuple[Any, Any]:
    """The factors, and the poses."""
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
    return factors, start


def gtsam_marginals(graph: Graph) -> tuple[np.ndarray, float]:
    """Of every pose but the first, with the translation first, and the seconds that they took."""
    import gtsam

    factors, poses = _in_gtsam(graph)
    begun = time.perf_counter()
    marginals = gtsam.Marginals(factors, poses)
    blocks = np.array([marginals.marginalCovariance(i) for i in range(1, len(graph.poses))])
    return np.roll(blocks, 3, axis=(1, 2)), time.perf_counter() - begun


def run_gtsam(graph: Graph) -> Trace:
    import gtsam

    factors, start = _in_gtsam(graph)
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

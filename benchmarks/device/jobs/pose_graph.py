"""A planar pose graph, by the default call. Optimistix has no sparse factorisation to compare.

The error is the share of the cost that one more Gauss-Newton step, by SciPy, would remove.
"""

from functools import partial

import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.linalg import spsolve

import trjax
from benchmarks.device.job import OURS, Job
from benchmarks.problems.sparse.problems import Graph, generated_graph, graph_problem

_TOLERANCES = {"float32": 1e-4, "float64": 1e-10}
_DIFFERENCE = 1e-5


def build(is_small: bool, dtype: str, times: int = 1) -> Job:
    poses = times * (400 if is_small else 10_000)
    graph = generated_graph(poses)
    residual, start, measurements = graph_problem(graph)

    def solve(start: Array, measurements: Array) -> tuple[Array, Array]:
        solution = trjax.least_squares(residual, start, measurements)
        return solution.x, solution.success

    inputs = (start.astype(dtype), measurements.astype(dtype))
    error = partial(_share_left, graph)
    return Job(f"{poses:,} poses", inputs, {OURS: solve}, error, _TOLERANCES[dtype])


def _share_left(graph: Graph, free: np.ndarray) -> float:
    if not np.isfinite(free).all():
        return np.inf
    ends = np.vstack([graph.poses[:1], free])[graph.edges].reshape(-1, 6)
    residuals = _residuals(graph, ends).ravel()
    shifts = _DIFFERENCE * np.eye(6)
    changes = [_residuals(graph, ends + h) - _residuals(graph, ends - h) for h in shifts]
    blocks = np.stack(changes, axis=-1) / (2 * _DIFFERENCE)
    rows = np.arange(residuals.size).reshape(-1, 3, 1)
    columns = (3 * graph.edges[..., None] + np.arange(3)).reshape(-1, 1, 6)
    entries, rows, columns = map(np.ravel, np.broadcast_arrays(blocks, rows, columns))
    # The first pose is fixed.
    jacobian = scipy.sparse.csc_array((entries, (rows, columns)))[:, 3:]
    grad = jacobian.T @ residuals
    return grad @ spsolve((jacobian.T @ jacobian).tocsc(), grad) / (residuals @ residuals)


def _residuals(graph: Graph, ends: np.ndarray) -> np.ndarray:
    """The logarithm in SE(2) of each edge's error, with places as complex numbers."""
    poses = ends[:, :3], ends[:, 3:], graph.measurements
    (a, alpha), (b, beta), (z, zeta) = ((p[:, 0] + 1j * p[:, 1], p[:, 2]) for p in poses)
    angle = np.angle(np.exp(1j * (beta - alpha - zeta)))
    gap = ((b - a) * np.exp(-1j * alpha) - z) * np.exp(-1j * zeta)
    gap *= np.exp(-0.5j * angle) / np.sinc(angle / (2 * np.pi))
    return np.einsum("eij,je->ei", graph.roots, [gap.real, gap.imag, angle])

"""Seeded sparse subproblems: a weighted graph Laplacian with a diagonal, in three cases."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

GRAPHS = {
    "chain": (100_000,),
    "grid": (100, 100),
    "large-grid": (316, 316),
    "cube": (25, 25, 25),
    "random": (10_000,),
}
CASES = ("near", "far", "interior")
"""An indefinite H with a short or a long radius, and a convex one of condition number 10⁶."""


class Problem(NamedTuple):
    hessian: scipy.sparse.csr_array
    grad: np.ndarray
    radius: float

    def value(self, step: np.ndarray) -> float:
        """A step outside the region is first brought back to it."""
        step = step / max(np.linalg.norm(step) / self.radius, 1)
        return float(step @ (self.grad + 0.5 * (self.hessian @ step)))


@functools.lru_cache(maxsize=1)
def make(graph: str, case: str) -> Problem:
    rng, shape = np.random.default_rng(0), GRAPHS[graph]
    size = int(np.prod(shape))
    edges = rng.integers(size, size=(2, 3 * size)) if graph == "random" else _neighbours(shape)
    weights = scipy.sparse.coo_array((rng.uniform(0.5, 1.5, edges.shape[1]), edges), (size, size))
    weights = weights + weights.T
    diagonal = 1e-5 if case == "interior" else rng.normal(-1, 1, size)
    hessian = scipy.sparse.diags_array(weights.sum(axis=1) + diagonal) - weights
    grad = rng.normal(size=size)
    reach = {"near": 0.1, "far": 10, "interior": 1e6}[case]
    return Problem(scipy.sparse.csr_array(hessian), grad, reach * float(np.linalg.norm(grad)))


def _neighbours(shape: tuple[int, ...]) -> np.ndarray:
    nodes = np.arange(np.prod(shape)).reshape(shape)
    lines = (np.moveaxis(nodes, axis, 0) for axis in range(len(shape)))
    return np.hstack([[line[1:].ravel(), line[:-1].ravel()] for line in lines])

"""Problems with closed forms. A cost takes NumPy or `jax.numpy`, and has derivatives by hand."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pymanopt import manifolds as theirs
from scipy.spatial.transform import Rotation

from trjax import manifolds as ours


class Problem(NamedTuple):
    manifold: Any
    peers_manifold: Any
    start: np.ndarray
    data: np.ndarray
    cost: Callable[..., Any]
    gradient: Callable[..., np.ndarray]
    hessian: Callable[..., np.ndarray]
    least: float


def _symmetric(size: int, rng: np.random.Generator) -> np.ndarray:
    matrix = rng.normal(size=(size, size))
    return (matrix + matrix.T) / size**0.5


def eigenvectors(size: int, number: int | None = None) -> Problem:
    """Brockett's cost, which orders the vectors."""
    rng = np.random.default_rng(0)
    matrix, start = _symmetric(size, rng), np.linalg.qr(rng.normal(size=(size, number or 1)))[0]
    weights = np.arange(number or 1, 0.0, -1)
    least = weights @ np.linalg.eigvalsh(matrix)[: len(weights)]
    if number is None:
        kinds, start, weights = (ours.Sphere(), theirs.Sphere(size)), start[:, 0], 1.0
    else:
        kinds = ours.Stiefel(), theirs.Stiefel(size, number)
    return Problem(
        *(*kinds, start, matrix),
        lambda xp, x, a: xp.sum(x * (a @ x) * weights),
        lambda x, a: 2 * (a @ x) * weights,
        lambda x, v, a: 2 * (a @ v) * weights,
        least,
    )


def procrustes(number: int) -> Problem:
    rng = np.random.default_rng(0)
    targets = Rotation.random(number, rng=rng).as_matrix() + 0.1 * rng.normal(size=(number, 3, 3))
    targets, start = np.squeeze(targets), np.squeeze(np.tile(np.eye(3), (number, 1, 1)))
    return Problem(
        *(ours.Rotation(), theirs.SpecialOrthogonalGroup(3, k=number), start, targets),
        lambda xp, x, a: -xp.sum(x * a),
        lambda x, a: -a,
        lambda x, v, a: np.zeros_like(x),
        -np.sum(np.linalg.svd(targets)[1]),
    )


def covariance(size: int) -> Problem:
    rng = np.random.default_rng(0)
    scatter = np.cov(rng.normal(size=(size, size)) @ rng.normal(size=(size, 10 * size)))

    def gradient(x: np.ndarray, s: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(x)
        return inverse - inverse @ s @ inverse

    def hessian(x: np.ndarray, v: np.ndarray, s: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(x)
        change = inverse @ v @ inverse
        return change @ s @ inverse + inverse @ s @ change - change

    return Problem(
        *(ours.PositiveDefinite(), theirs.SymmetricPositiveDefinite(size), np.eye(size), scatter),
        lambda xp, x, s: xp.linalg.slogdet(x)[1] + xp.trace(xp.linalg.solve(x, s)),
        *(gradient, hessian, np.linalg.slogdet(scatter)[1] + size),
    )


PROBLEMS = {
    "An eigenvector, n = 10": partial(eigenvectors, 10),
    "An eigenvector, n = 100": partial(eigenvectors, 100),
    "An eigenvector, n = 1,000": partial(eigenvectors, 1000),
    "3 eigenvectors, n = 10": partial(eigenvectors, 10, 3),
    "5 eigenvectors, n = 100": partial(eigenvectors, 100, 5),
    "Procrustes, one rotation": partial(procrustes, 1),
    "Procrustes, 100 rotations": partial(procrustes, 100),
    "A Gaussian's covariance, n = 3": partial(covariance, 3),
    "A Gaussian's covariance, n = 20": partial(covariance, 20),
}

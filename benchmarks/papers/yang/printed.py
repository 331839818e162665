"""The paper's Algorithm 3 as it is printed, in NumPy, to see which of its rows that can give."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.papers.yang import paper

SETTINGS = list(itertools.product(np.geomspace(1e-3, 1e2, 11), (1e-1, 1e-6)))
"""The first radius and CG's relative tolerance, neither of which the paper gives."""

_LEAST_RATIO = 0.1


def iterates(
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]],
    x: np.ndarray,
    radius: float,
    rtol: float,
) -> Iterator[tuple[float, float]]:
    """The gradient's norm and the value at the start and after each step that is accepted."""
    (value, grad), pairs = evaluate(x), []

    def product(v: np.ndarray) -> np.ndarray:
        """(9), from the identity."""
        return v + sum(b * (b @ v) - a * (a @ v) for a, b in pairs[-paper.MEMORY :])

    yield np.linalg.norm(grad), value
    while np.linalg.norm(s := _steihaug(product, grad, radius, rtol)) > paper.TOLERANCE:
        (new_value, new_grad), image = evaluate(x + s), product(s)
        ratio = (new_value - value) / (s @ (grad + image / 2))
        radius *= 2 if ratio > 0.75 else 1 if ratio >= 0.25 else 0.25
        if ratio > _LEAST_RATIO:
            y = new_grad - grad
            y *= 1 + (6 * (value - new_value) + 3 * (grad + new_grad) @ s) / (s @ y)
            if s @ y > 0 and s @ image > 0:
                pairs.append((image / np.sqrt(s @ image), y / np.sqrt(s @ y)))
            x, value, grad = x + s, new_value, new_grad
            yield np.linalg.norm(grad), value


def _steihaug(
    product: Callable[[np.ndarray], np.ndarray], grad: np.ndarray, radius: float, rtol: float
) -> np.ndarray:
    p, residual, d = np.zeros_like(grad), grad, -grad
    for _ in range(2 * paper.MEMORY + 2):
        if np.linalg.norm(residual) <= rtol * np.linalg.norm(grad):
            break
        image = product(d)
        length = residual @ residual / (d @ image)
        if length <= 0 or np.linalg.norm(p + length * d) >= radius:
            return p + d * (np.sqrt((p @ d) ** 2 + d @ d * (radius**2 - p @ p)) - p @ d) / (d @ d)
        p, following = p + length * d, residual + length * image
        residual, d = following, following @ following / (residual @ residual) * d - following
    return p

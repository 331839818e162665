"""The ten objectives of the paper's Table 1, with their standard starts.

The paper gives names only. Problems 1 to 6 follow Moré, Garbow and Hillstrom (1981), and 8 to 10
follow Andrei (2008). For 7 see `separable_cubic`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Problem(NamedTuple):
    name: str
    fun: Callable[[Array], Array]
    start: Callable[[int], np.ndarray]


def gaussian(x: Array) -> Array:
    rising = [0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521]
    y = np.array([*rising, 0.3989, *reversed(rising)])
    t = (8 - np.arange(1, 16)) / 2
    return jnp.sum((x[0] * jnp.exp(-x[1] * (t - x[2]) ** 2 / 2) - y) ** 2)


def powell_badly_scaled(x: Array) -> Array:
    return (1e4 * x[0] * x[1] - 1) ** 2 + (jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001) ** 2


def gulf(x: Array) -> Array:
    """With 99 residuals; the definition allows from 3 to 100."""
    t = np.arange(1, 100) / 100
    y = 25 + (-50 * np.log(t)) ** (2 / 3)
    return jnp.sum((jnp.exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - t) ** 2)


def chebyquad(x: Array) -> Array:
    shifted = 2 * x - 1
    previous, current, total = jnp.ones_like(x), shifted, jnp.zeros(())
    for degree in range(1, x.size + 1):
        integral = 0 if degree % 2 else -1 / (degree**2 - 1)
        total += (jnp.mean(current) - integral) ** 2
        previous, current = current, 2 * shifted * current - previous
    return total


def boundary_value(x: Array) -> Array:
    padded, h = jnp.pad(x, 1), 1 / (x.size + 1)
    return jnp.sum(
        (2 * x - padded[:-2] - padded[2:] + h**2 * (x + _grid(x.size) + 1) ** 3 / 2) ** 2
    )


def broyden_tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return jnp.sum(((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1) ** 2)


def separable_cubic(x: Array) -> Array:
    """A stand-in: the paper has no formula, and no source for this name was found.

    It shares what Table 2 reveals of the original: a minimum of 0 and, since f is close to ‖g‖²/4
    in every row, a Hessian near 2I there.
    """
    index = np.arange(1, x.size + 1)
    return jnp.sum((x - (jnp.sum(x**3) + index) / (2 * x.size)) ** 2)


def arwhead(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


def extended_denschnb(x: Array) -> Array:
    a, b = x.reshape(-1, 2).T
    return jnp.sum((a - 2) ** 2 * (1 + b**2) + (b + 1) ** 2)


def extended_denschnf(x: Array) -> Array:
    a, b = x.reshape(-1, 2).T
    return jnp.sum((2 * (a + b) ** 2 + (a - b) ** 2 - 8) ** 2 + (5 * a**2 + (b - 3) ** 2 - 9) ** 2)


def _grid(n: int) -> np.ndarray:
    return np.arange(1, n + 1) / (n + 1)


def _repeating(*entries: float) -> Callable[[int], np.ndarray]:
    return lambda n: np.resize(np.array(entries, float), n)


PROBLEMS = {
    1: Problem("Gaussian", gaussian, _repeating(0.4, 1, 0)),
    2: Problem("Powell badly scaled", powell_badly_scaled, _repeating(0, 1)),
    3: Problem("Gulf", gulf, _repeating(5, 2.5, 0.15)),
    4: Problem("Chebyquad", chebyquad, _grid),
    5: Problem("Boundary value", boundary_value, lambda n: _grid(n) * (_grid(n) - 1)),
    6: Problem("Broyden tridiagonal", broyden_tridiagonal, _repeating(-1)),
    7: Problem("Separable cubic (stand-in)", separable_cubic, _repeating(0)),
    8: Problem("Arwhead", arwhead, _repeating(1)),
    9: Problem("Extended DENSCHNB", extended_denschnb, _repeating(1)),
    10: Problem("Extended DENSCHNF", extended_denschnf, _repeating(2, 0)),
}

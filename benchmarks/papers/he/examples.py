"""The paper's two least-squares problems: H = AᵀA and c = −Aᵀb, where A = UΣVᵀ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize


class Example(NamedTuple):
    eigenvalues: np.ndarray
    mirror: np.ndarray
    """V is the reflection along this unit vector, or the identity if it is zero."""
    c: np.ndarray

    def product(self, x: jax.Array) -> jax.Array:
        return _reflect(self.mirror, self.eigenvalues * _reflect(self.mirror, x))

    def optimum(self, radius: float) -> float:
        """The least model value, for a radius that limits the step."""
        c = _reflect(self.mirror, self.c)

        def step(log_multiplier: float) -> np.ndarray:
            return -c / (self.eigenvalues + np.exp(log_multiplier))

        root = scipy.optimize.brentq(
            lambda t: np.linalg.norm(step(t)) - radius, -40, 40, xtol=1e-14
        )
        # The dual function is stationary at the root, so the root's error hardly shows.
        return float(c @ step(root) - np.exp(root) * radius**2) / 2

    def value_on_boundary(self, x: np.ndarray, radius: float) -> float:
        """The model at x moved onto the boundary, which CG-PC's iterates only approach."""
        x = radius / np.linalg.norm(x) * x
        return float(self.c @ x + x @ self.product(x) / 2)


def paper_error(x: jax.Array, gradient: jax.Array, radius: float, c_norm: jax.Array) -> jax.Array:
    """What the paper's stopping test bounds, with the unscaled e(x) of its (8)."""
    target = x - gradient
    e = jnp.linalg.norm(x - target / jnp.maximum(jnp.linalg.norm(target) / radius, 1))
    return jnp.maximum(
        e / jnp.minimum(radius, jnp.sqrt(radius * c_norm)), jnp.abs(jnp.linalg.norm(x) / radius - 1)
    )


def build(number: int) -> Example:
    n = {1: 1000, 2: 10_000}[number]
    k = np.arange(1, n + 1)
    u, b = _unit(_congruential(2 * n, 31416, 46261)), _congruential(2 * n, 45278, 46219)
    if number == 1:
        singular_values = np.cos(k * np.pi / (n + 1)) + 1
        v = _unit(_congruential(n, 42108, 46273))
    else:  # The paper solves this one in the basis of V.
        singular_values, v = np.exp(-k / 1000), np.zeros(n)
    return Example(singular_values**2, v, -_reflect(v, singular_values * _reflect(u, b)[:n]))


def _congruential(length: int, multiplier: int, modulus: int) -> np.ndarray:
    entries = [13846]
    while len(entries) < length:
        entries.append((multiplier * entries[-1] + 13846) % modulus)
    return np.array(entries, float)


def _unit(v: np.ndarray) -> np.ndarray:
    return v / np.linalg.norm(v)


def _reflect(mirror: np.ndarray, x: np.ndarray) -> np.ndarray:
    return x - 2 * (mirror @ x) * mirror

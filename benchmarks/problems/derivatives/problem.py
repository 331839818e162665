"""A bilevel problem: a smooth loss of the rest position of a chain of stiffening springs."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import solveh_banded

_COUPLING = 10.0
_REFERENCE_STEPS = 40


def energy(x: Array, forces: Array) -> Array:
    return jnp.sum(x**2 / 2 + x**4 / 4 - forces * x) + _COUPLING / 2 * jnp.sum(jnp.diff(x) ** 2)


def outer_loss(x: Array) -> Array:
    return jnp.sum(jnp.sin(x))


def true_gradient(forces: np.ndarray) -> np.ndarray:
    """That of the outer loss with respect to the forces, by Newton's method on the bands."""
    x = np.zeros_like(forces)
    for _ in range(_REFERENCE_STEPS):
        tension = _COUPLING * np.diff(x, prepend=x[0], append=x[-1])
        x -= _solve_with_hessian(x, x + x**3 - forces - np.diff(tension))
    return _solve_with_hessian(x, np.cos(x))


def _solve_with_hessian(x: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    diagonal = 1 + 3 * x**2 + 2 * _COUPLING
    diagonal[[0, -1]] -= _COUPLING
    return solveh_banded([np.full_like(x, -_COUPLING), diagonal], rhs)

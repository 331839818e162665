"""Problems whose answers are known by construction."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

CASES = (
    "interior",
    "convex",
    "indefinite",
    "hard",
    "nearly hard",
    "repeated",
    "repeated hard",
    "singular inside",
    "singular outside",
    "no gradient",
)


class Known(NamedTuple):
    hessian: np.ndarray
    grad: np.ndarray
    radius: float
    multiplier: float
    value: float


def known_subproblem(rng, n, case):
    """Pick the spectrum, the multiplier and the step, and derive g."""
    gaps = np.concatenate([[0], np.sort(10 ** rng.uniform(-2, 1, n - 1))])
    if case.startswith(("repeated", "singular")):
        gaps[: max(n // 2, 1 + (n > 2))] = 0
    lowest, excess = {
        "interior": (0.1, 0.1),
        "convex": (0.1, 0.1 + 10 ** rng.uniform(-4, 3)),
        "indefinite": (-1, 10 ** rng.uniform(-2, 3)),
        "hard": (-1, 0),
        "nearly hard": (-1, 10 ** rng.uniform(-14, -4)),
        "repeated": (-1, 0.5),
        "repeated hard": (-1, 0),
        "singular inside": (0, 0),
        "singular outside": (0, 10 ** rng.uniform(-3, 1)),
        "no gradient": (-1, 0),
    }[case]
    multiplier = excess - lowest
    step = np.eye(n)[0] if case == "no gradient" else rng.standard_normal(n)
    grad = -(gaps + excess) * step
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return Known(
        hessian=(basis * (gaps + lowest)) @ basis.T,
        grad=basis @ grad,
        radius=np.linalg.norm(step) * (1 if multiplier > 0 else 2),
        multiplier=multiplier,
        value=(grad @ step - multiplier * step @ step) / 2,
    )


def model_value(hessian, grad, p):
    p = np.asarray(p, float)
    return grad @ p + p @ hessian @ p / 2


def cauchy_value(hessian, grad, radius):
    slope = np.linalg.norm(grad)
    if slope == 0:
        return 0.0
    curvature = grad @ hessian @ grad / slope**2
    length = radius if curvature <= 0 else min(radius, slope / curvature)
    return -slope * length + curvature * length**2 / 2


def rosenbrock(x):
    x = jnp.asarray(x)
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def double_well(v):
    """A saddle at 0, and minimisers at (0, ±1)."""
    return v[0] ** 2 / 2 + (v[1] ** 2 - 1) ** 2 / 4


def import_nnx():
    """Flax reads JAX's internals, so it can lag a release: 0.12.12 fails on JAX 0.12.2."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)

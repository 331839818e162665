"""Robust losses ρ(z) of a squared residual z. Each is z to first order."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array


def huber(z: Array) -> Array:
    is_small = z <= 1
    return jnp.where(is_small, z, 2 * jnp.sqrt(jnp.where(is_small, 1, z)) - 1)


def soft_l1(z: Array) -> Array:
    # 2(√(1 + z) − 1), without the cancellation.
    return 2 * z / (jnp.sqrt(1 + z) + 1)


LOSSES: dict[str, Callable[[Array], Array]] = {
    "huber": huber,
    "soft_l1": soft_l1,
    "cauchy": jnp.log1p,
}

"""Where a line meets the unit sphere."""

import jax.numpy as jnp
from jax import Array


def nearest_crossing(room: Array, overlap: Array) -> Array:
    """The root of ‖p + tu‖ = 1 of least size, or NaN if the line misses the sphere.

    Here u is a unit vector, room = 1 − ‖p‖² and overlap = p·u.
    """
    root = jnp.sqrt(overlap**2 + room)
    return jnp.where(room == 0, 0, room / jnp.where(overlap < 0, overlap - root, overlap + root))


def forward_crossing(room: Array, overlap: Array) -> Array:
    """The root t ≥ 0 of ‖p + tu‖ = 1 for p inside the sphere, in the same notation."""
    room = jnp.maximum(room, 0)
    root = jnp.sqrt(overlap**2 + room)
    # Each form is free of cancellation on its own side.
    return jnp.where(overlap > 0, room / (overlap + root), root - overlap)

"""The Lanczos process, in memory that doesn't grow with the number of steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import dense, tree
from .control import count
from .tree import Vector

MAX_STORED_SIZE = 256
"""Up to this many variables the basis is stored and kept orthogonal."""


class Lanczos(NamedTuple):
    """The state after `steps` steps: `vector` is the next basis vector, joined by `coupling`."""

    previous: Vector
    vector: Vector
    coupling: Array
    steps: Array
    basis: Array | None


def start_lanczos(vector: Vector) -> Lanczos:
    size, dtype = tree.size(vector), tree.dtype(vector)
    basis = jnp.zeros((size, size), dtype) if size <= MAX_STORED_SIZE else None
    return Lanczos(tree.zeros_like(vector), vector, jnp.zeros((), dtype), count(), basis)


def lanczos_step(product: Callable[[Vector], Vector], state: Lanczos) -> tuple[Lanczos, Array]:
    """The next state, and the diagonal entry of the vector just used."""
    image = tree.add_scaled(product(state.vector), -state.coupling, state.previous)
    diagonal = tree.dot(state.vector, image)
    image = tree.add_scaled(image, -diagonal, state.vector)
    basis = state.basis
    if basis is not None:
        basis = lax.dynamic_update_index_in_dim(basis, tree.flatten(state.vector), state.steps, 0)
        flat = tree.flatten(image)
        flat = flat - dense.matmul(dense.matmul(basis, flat), basis)
        # Once the basis spans everything, what is left is rounding error.
        image = tree.unflatten(jnp.where(state.steps + 1 < len(basis), flat, 0), image)
    vector, coupling = tree.normalize(image)
    return Lanczos(state.vector, vector, coupling, state.steps + 1, basis), diagonal


def combine_basis(
    product: Callable[[Vector], Vector], first: Vector, last: Lanczos, weights: Array
) -> tuple[Vector, Array]:
    """The weighted sum of the basis vectors, and the products that it took to regenerate them."""
    if last.basis is not None:
        rows = min(len(weights), len(last.basis))
        return tree.unflatten(dense.matmul(weights[:rows], last.basis[:rows]), first), count()

    def add_next(carry: tuple[Lanczos, Vector]) -> tuple[Lanczos, Vector]:
        state, _ = lanczos_step(product, carry[0])
        return state, tree.add_scaled(carry[1], weights[state.steps], state.vector)

    state, total = lax.while_loop(
        lambda carry: carry[0].steps + 1 < last.steps,
        add_next,
        (start_lanczos(first), tree.scale(weights[0], first)),
    )
    return total, state.steps

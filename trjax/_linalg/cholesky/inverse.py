"""The entries of a matrix's inverse that its factor has too (Takahashi, Fagan and Chen, 1973).

For a panel with the diagonal block L and the rows B below it, let U = BL⁻¹. Then Z_B = −Z_BB U and
Z_L = L⁻ᵀL⁻¹ − UᵀZ_B. Z_BB lies where the panel's update went, so a walk from the root down reads
what the factorisation wrote, and costs about twice as much.
"""

import functools

import jax.numpy as jnp
from jax import Array

from .. import dense, loops
from ..control import count
from ..sparse.indexing import take
from .numeric import Batch, write
from .program import Program, Stage, margin_of


def selected_inverse(program: Program, factor: Array) -> Array:
    """In the order of the matrix's own entries. The matrix must be definite."""
    inverse = jnp.zeros_like(factor)
    for stage in reversed(program.stages):
        invert = functools.partial(_invert, program, stage, factor)
        inverse = loops.fori_loop(count(), count(len(stage.address)), invert, inverse)
    return take(inverse, program.addresses)


def _invert(program: Program, stage: Stage, factor: Array, turn: Array, inverse: Array) -> Array:
    batch = Batch.at(stage, len(stage.address) - 1 - turn)
    root = batch.diagonal_block(factor)

    def share(i: Array) -> Array:
        return dense.matmul(batch.chunk(factor, i), root)

    def finish_chunk(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse, block = carry

        def collect(j: Array, chunk: Array) -> Array:
            addresses = batch.addresses(program, jnp.maximum(i, j), jnp.minimum(i, j))
            tile = jnp.where(addresses < margin_of(program.stages), 0, take(inverse, addresses))
            tile = jnp.where(i == j, jnp.tril(tile) + jnp.tril(tile, -1).mT, tile)
            return chunk - dense.matmul(jnp.where(i < j, tile.mT, tile), share(j))

        own = share(i)
        chunk = loops.fori_loop(count(), batch.chunks, collect, jnp.zeros_like(own))
        return write(inverse, batch.chunk_address(i), chunk), block - dense.matmul(own.mT, chunk)

    first = inverse, dense.matmul(root.mT, root)
    inverse, block = loops.fori_loop(count(), batch.chunks, finish_chunk, first)
    return write(inverse, batch.address, block)

"""The factorisation and its solves, as loops over a `Program`'s tables.

The method is right-looking: each panel is factored, and at once subtracts its outer product from
the panels above it. A diagonal block is kept as its inverse, so that a solve only multiplies.
A saddle-point matrix is factored as LSLᵀ, where S holds the signs of L's diagonal.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import lapack, loops
from ..control import count
from ..dense import batched
from ..sparse.indexing import add_at, add_runs, set_at, take
from .program import Program, Stage


def _row(table: np.ndarray, index: Array) -> Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _read(flat: Array, start: Array, *shape: int) -> Array:
    size = math.prod(shape)
    return lax.dynamic_slice(flat, [start], [size], allow_negative_indices=False).reshape(shape)


def write(flat: Array, start: Array, block: Array) -> Array:
    return lax.dynamic_update_slice(flat, block.ravel(), [start], allow_negative_indices=False)


def _times_transposed(a: Array, b: Array) -> Array:
    return jnp.einsum("bik,bjk->bij", a, b, precision="highest")


def _times(matrix: Array, vector: Array, *, transposed: bool = False) -> Array:
    return jnp.einsum(
        "bki,bk->bi" if transposed else "bik,bk->bi", matrix, vector, precision="highest"
    )


class Batch(NamedTuple):
    stage: Stage
    pivot: Array
    address: Array
    first_chunk: Array
    chunks: Array

    @staticmethod
    def at(stage: Stage, number: Array) -> "Batch":
        first, end = _row(stage.first_chunk, number), _row(stage.first_chunk, number + 1)
        pivot = stage.first_pivot + number * (stage.shape.lanes * stage.shape.width)
        return Batch(stage, pivot, _row(stage.address, number), first, end - first)

    def part(self, vector: Array) -> Array:
        return _read(vector, self.pivot, *self.stage.shape[:2])

    def diagonal_block(self, factor: Array) -> Array:
        lanes, width, _ = self.stage.shape
        return _read(factor, self.address, lanes, width, width)

    def chunk_address(self, number: Array) -> Array:
        lanes, width, height = self.stage.shape
        return self.address + lanes * width * (width + number * height)

    def chunk(self, factor: Array, number: Array) -> Array:
        lanes, width, height = self.stage.shape
        return _read(factor, self.chunk_address(number), lanes, height, width)

    def rows(self, number: Array) -> Array:
        return _row(self.stage.rows, self.first_chunk + number)

    def addresses(self, program: Program, i: Array, j: Array, every: int = 1) -> Array:
        """Where the factor has the entries between the rows of two chunks, for i ≥ j."""
        height = self.stage.shape.height
        rows = i * height + jnp.arange(height, dtype=jnp.int32)[None, :, None]
        lookup, column = (
            _row(table, self.first_chunk + j)[:, ::every] for table in self.stage[-2:]
        )
        return take(program.targets, lookup[:, None, :] + rows) + column[:, None, :]


def _signed(program: Program, triangles: Array, columns: Array) -> Array:
    """Times S, for a part of a vector or for a chunk."""
    if not program.negatives:
        return columns
    signs = jnp.sign(jnp.diagonal(triangles, axis1=1, axis2=2))
    return columns * (signs if columns.ndim == 2 else signs[:, None, :])


def _root(program: Program, blocks: Array) -> Array:
    if not program.negatives:
        return batched.cholesky(blocks)
    index = jnp.arange(blocks.shape[-1], dtype=jnp.int32)

    def eliminate(k: Array, blocks: Array) -> Array:
        column = lax.dynamic_index_in_dim(blocks, k, 2, False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(column, k, 1, allow_negative_indices=False)
        column = jnp.where((index >= k)[None, :], column * lax.rsqrt(jnp.abs(pivot)), 0)
        rest = blocks - column[:, :, None] * (jnp.sign(pivot) * column)[:, None, :]
        return jnp.where((index == k)[None, None, :], column[:, :, None], rest)

    return loops.fori_loop(count(), count(len(index)), eliminate, blocks)


def factorize(program: Program, entries: Array, diagonal: Array) -> Array:
    """The factor of the matrix with `diagonal` added. Cholesky's has a NaN unless it exists."""
    factor = jnp.zeros(program.factor_size, entries.dtype)
    factor = set_at(factor, program.addresses, entries)
    padded = set_at(jnp.ones(program.padded_size, entries.dtype), program.place, diagonal)
    for stage in program.stages:
        eliminate = functools.partial(_eliminate, program, stage, padded)
        factor = loops.fori_loop(count(), count(len(stage.address)), eliminate, factor)
    return factor


def _eliminate(
    program: Program, stage: Stage, diagonal: Array, number: Array, factor: Array
) -> Array:
    batch, (lanes, width, _) = Batch.at(stage, number), stage.shape
    identity = np.tile(np.eye(width, dtype=factor.dtype), (lanes, 1, 1))
    block = batch.diagonal_block(factor) + identity * batch.part(diagonal)[:, :, None]
    root = _root(program, block)
    inverse = lapack.triangular_solve(root, identity, left_side=True, lower=True)

    def finish_chunk(i: Array, factor: Array) -> Array:
        # A product with the inverse would not be backward stable.
        chunk = lapack.triangular_solve(root, batch.chunk(factor, i), lower=True, transpose_a=True)

        def update(j: Array, factor: Array) -> Array:
            tile = _times_transposed(negative, batch.chunk(factor, j))
            return add_runs(factor, batch.addresses(program, i, j, program.node_width), tile)

        negative = -_signed(program, root, chunk)
        return loops.fori_loop(count(), i + 1, update, write(factor, batch.chunk_address(i), chunk))

    factor = write(factor, batch.address, inverse)
    return loops.fori_loop(count(), batch.chunks, finish_chunk, factor)


def solve(program: Program, factor: Array, rhs: Array) -> Array:
    x = set_at(jnp.zeros(program.padded_size, rhs.dtype), program.place, rhs)
    for stage in program.stages:
        forward = functools.partial(_forward, program, stage, factor)
        x = loops.fori_loop(count(), count(len(stage.address)), forward, x)
    for stage in reversed(program.stages):
        backward = functools.partial(_backward, program, stage, factor)
        x = loops.fori_loop(count(), count(len(stage.address)), backward, x)
    return take(x, program.place)


def _forward(program: Program, stage: Stage, factor: Array, number: Array, x: Array) -> Array:
    batch = Batch.at(stage, number)
    inverse = batch.diagonal_block(factor)
    part = _times(inverse, batch.part(x))

    def spread(i: Array, x: Array) -> Array:
        return add_at(x, batch.rows(i), _times(batch.chunk(factor, i), negative))

    negative = -_signed(program, inverse, part)
    return loops.fori_loop(count(), batch.chunks, spread, write(x, batch.pivot, part))


def _backward(program: Program, stage: Stage, factor: Array, turn: Array, x: Array) -> Array:
    batch = Batch.at(stage, len(stage.address) - 1 - turn)

    def collect(i: Array, part: Array) -> Array:
        return part - _times(batch.chunk(factor, i), take(x, batch.rows(i)), transposed=True)

    part = loops.fori_loop(count(), batch.chunks, collect, batch.part(x))
    inverse = batch.diagonal_block(factor)
    return write(x, batch.pivot, _times(inverse, _signed(program, inverse, part), transposed=True))

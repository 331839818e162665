"""Cholesky's method for a block tridiagonal matrix in odd-even order: cyclic reduction.

Each level eliminates every other block at once, so n blocks take log₂ n dependent steps where the
natural order takes n. It does about twice the arithmetic, and is as stable on a definite matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import dense


class Blocks(NamedTuple):
    """The arithmetic of a stack of blocks."""

    multiply: Callable[[Array, Array], Array]
    transpose: Callable[[Array], Array]
    inverse_root: Callable[[Array], Array]
    """L⁻¹ for A = LLᵀ. It isn't finite unless A is definite."""


def _inverse_root(matrix: Array) -> Array:
    return dense.solve_lower(dense.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))


MATRICES = Blocks(dense.matmul, jnp.matrix_transpose, jax.vmap(_inverse_root))
SCALARS = Blocks(jnp.multiply, lambda blocks: blocks, lax.rsqrt)


class Level(NamedTuple):
    """For each even block, L⁻¹, and L⁻¹ times its couplings to the odd blocks on either side."""

    inverse_roots: Array
    before: Array
    after: Array


def factor(blocks: Blocks, diagonal: Array, coupling: Array) -> list[Level]:
    """`coupling[i]` is the block left of `diagonal[i]`, so the first is zero."""
    multiply, transpose, inverse_root = blocks
    roots = inverse_root(diagonal[::2])
    before = multiply(roots, coupling[::2])
    after = multiply(roots, transpose(_resized(coupling[1::2], len(roots))))
    level, odd = Level(roots, before, after), len(diagonal) // 2
    if not odd:
        return [level]
    left, right = after[:odd], _resized(before[1:], odd)
    diagonal = diagonal[1::2] - multiply(transpose(left), left) - multiply(transpose(right), right)
    return [level, *factor(blocks, diagonal, -multiply(transpose(left), before[:odd]))]


def solve(blocks: Blocks, levels: list[Level], rhs: Array) -> Array:
    multiply, transpose, _ = blocks
    roots, before, after = levels[0]
    even, odd = multiply(roots, rhs[::2]), rhs[1::2]
    if len(odd):
        odd -= multiply(transpose(after), even)[: len(odd)]
        odd -= _resized(multiply(transpose(before), even)[1:], len(odd))
        odd = solve(blocks, levels[1:], odd)
        earlier = jnp.concatenate([jnp.zeros_like(odd[:1]), odd])[: len(even)]
        even -= multiply(before, earlier) + multiply(after, _resized(odd, len(even)))
    pairs = jnp.stack([multiply(transpose(roots), even), _resized(odd, len(even))], axis=1)
    return pairs.reshape(-1, *rhs.shape[1:])[: len(rhs)]


def _resized(stack: Array, length: int) -> Array:
    """The stack, cut or padded with zeros."""
    padding = [(0, length - len(stack), 0), *[(0, 0, 0)] * (stack.ndim - 1)]
    return lax.pad(stack, jnp.zeros((), stack.dtype), padding)

"""Rayleigh–Ritz on the span of a few vectors whose products with H are known."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import dense, lapack, tree
from ..precision import COARSE
from ..tree import Vector


class Mapped(NamedTuple):
    """A vector and its product with H. Linear combinations act on both."""

    v: Vector
    image: Vector


class Subspace(NamedTuple):
    """An orthonormal basis, and H's ascending eigenvalues and eigenvectors within it.

    A dependent vector leaves a zero in the basis, whose eigenvalue lies above all the others.
    """

    basis: list[Mapped]
    values: Array
    vectors: Array

    def coordinates(self, v: Vector) -> Array:
        return dense.matvec(self.vectors.T, jnp.stack([tree.dot(b.v, v) for b in self.basis]))

    def expand(self, coordinates: Array) -> Mapped:
        weights = dense.matvec(self.vectors, coordinates)
        total = tree.scale(weights[0], self.basis[0])
        for i, member in enumerate(self.basis[1:], 1):
            total = tree.add_scaled(total, weights[i], member)
        return total

    def leftmost(self) -> tuple[Mapped, Array]:
        return self.expand(jnp.zeros_like(self.values).at[0].set(1)), self.values[0]


def span(members: Sequence[Mapped], product: Callable[[Vector], Vector] | None = None) -> Subspace:
    """With `product`, each image is computed afresh, so that much closer vectors stay apart."""
    eps = tree.eps(members)
    basis: list[Mapped] = []
    kept = []
    for member in members:
        member = tree.divide(member, tree.nonzero(tree.norm(member.v)))
        for earlier in basis * (1 if product is None else 2):
            member = tree.add_scaled(member, -tree.dot(earlier.v, member.v), earlier)
        length = jnp.sqrt(tree.dot(member.v, member.v))
        kept.append(length > (eps**COARSE if product is None else 4 * eps))
        member = tree.scale(jnp.where(kept[-1], 1 / length, 0), member)
        basis.append(member if product is None else Mapped(member.v, product(member.v)))
    lower = [[tree.dot(a.v, b.image) for b in basis[: i + 1]] for i, a in enumerate(basis)]
    index = range(len(basis))
    matrix = jnp.array([[lower[max(i, j)][min(i, j)] for j in index] for i in index])
    ceiling = 4 * tree.nonzero(jnp.max(jnp.abs(matrix)))
    matrix = dense.add_diagonal(matrix, jnp.where(jnp.stack(kept), 0, ceiling))
    vectors, values = lapack.eigh(matrix, symmetrize_input=False)
    return Subspace(basis, values, vectors)

"""The best step in a subspace of four vectors, which keeps what matters when a new one joins."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import dense, tree
from ..._linalg.control import count, when
from ..._linalg.dense.batched import orthonormal_factor
from ..._linalg.dense.eigen import decompose
from ..._linalg.secular.decisions import Tolerances
from ..._linalg.secular.spectral import solve_diagonal

_SLOTS = 4


class Subspace(NamedTuple):
    basis: Array
    """Orthonormal rows, and then rows of zeros."""
    images: Array
    size: Array
    kept: Array
    """The coordinates of the step, of the step before it, and of the leftmost Ritz vector."""
    softest: Array
    """That vector's curvature."""
    value: Array
    multiplier: Array
    on_boundary: Array
    hard_case: Array
    residual: Array
    """(H + λI)p + g."""

    @staticmethod
    def empty(grad: Array) -> "Subspace":
        rows, kept = (jnp.zeros(shape, grad.dtype) for shape in ((_SLOTS, len(grad)), (3, _SLOTS)))
        zero, no = jnp.zeros((), grad.dtype), jnp.zeros((), bool)
        return Subspace(rows, rows, count(), kept, zero, zero, zero, no, no, grad)

    @property
    def p(self) -> Array:
        return dense.matmul(self.kept[0], self.basis)

    @property
    def length(self) -> Array:
        return jnp.linalg.norm(self.kept[0])

    def image_of(self, member: Array) -> Array:
        return dense.matmul(dense.matmul(self.basis, member), self.images)

    def extended(
        self, direction: Array, product: Callable[[Array], Array]
    ) -> tuple["Subspace", Array]:
        """With one more unit vector, and whether that has added anything."""
        self = when(self.size == _SLOTS, Subspace._compressed, self)
        for _ in range(2):
            direction -= dense.matmul(dense.matmul(self.basis, direction), self.basis)
        length = jnp.sqrt(tree.dot(direction, direction))
        is_new = length > 10 * tree.eps(direction)
        direction = jnp.where(is_new, direction / length, 0)
        return self._replace(
            basis=self.basis.at[self.size].set(direction),
            images=self.images.at[self.size].set(product(direction)),
            size=self.size + is_new,
        ), is_new

    def _compressed(self) -> "Subspace":
        """Keeping the last two steps makes the iteration converge as conjugate gradients do."""
        rotation = jnp.pad(orthonormal_factor(self.kept.T), ((0, 0), (0, 1)))
        return self._replace(
            basis=dense.matmul(rotation.T, self.basis),
            images=dense.matmul(rotation.T, self.images),
            size=self.size - 1,
            kept=dense.matmul(self.kept, rotation),
        )

    def minimised(self, grad: Array, radius: Array, least: Array | None) -> "Subspace":
        """A convex model comes with the least multiplier that it may have."""
        matrix = dense.symmetric_part(dense.matmul(self.basis, self.images.T))
        filler = jnp.where(jnp.arange(_SLOTS) < self.size, 0, tree.nonzero(tree.max_abs(matrix)))
        values, vectors = decompose(dense.add_diagonal(matrix, filler))
        values, damping = (values, 0.0) if least is None else (jnp.abs(values), least)
        slopes = dense.matmul(dense.matmul(self.basis, grad), vectors)
        found = solve_diagonal(values + damping, slopes, radius, Tolerances())
        step = dense.matmul(vectors, found.p)
        image, p = dense.matmul(step, self.images), dense.matmul(step, self.basis)
        return self._replace(
            kept=jnp.stack([step, self.kept[0], vectors[:, 0]]),
            softest=values[0],
            value=jnp.sum(found.p * (slopes + 0.5 * values * found.p)),
            multiplier=found.multiplier + damping,
            on_boundary=found.on_boundary,
            hard_case=found.hard_case,
            residual=grad + image + (found.multiplier + damping) * p,
        )

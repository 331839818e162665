"""The singular vectors of J, from the smaller of JJᵀ and JᵀJ.

Either product squares the condition number, so an eigenvalue below the rounding of the largest is
unknown. All are raised by that much, which damps the steps along such directions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import dense, lapack, tree
from ..._linalg.precision import HALF
from ..._operators.jacobian import Jacobian

_BLOCK = 256
"""Rows in a block of the product, whose upper triangle is skipped. Thinner blocks run slower."""
_MOST_BLOCKS = 6
_PROBES, _NULL = 4, 1e-3
"""Products with M itself gauge ‖Mᵀu‖² below the rounding of MMᵀ. This part of it stands for 0."""
_NOISE = 100
"""The rounding units of error in a gradient."""


class ResidualBasis(NamedTuple):
    """For a wide J. With JJᵀ = U diag(s) Uᵀ, the axes are the columns of JᵀU/√s, and one more.

    The last has no curvature. It holds what J's rows miss of the gradient, such as a ridge's part.
    """

    jacobian: Jacobian
    values: Array
    vectors: Array
    grad: Array
    rest: Array

    @staticmethod
    def of(jacobian: Jacobian, grad: Array) -> "ResidualBasis":
        values, vectors, floor, is_null = _spectrum(jacobian.matrix)
        # Where rows repeat, a part of the residual is out of every step's reach.
        along = jnp.where(is_null, 0, dense.matmul(jacobian.residual, vectors))
        rest, size = jnp.zeros_like(grad), jnp.zeros_like(floor)
        if not jacobian.is_whole:
            extra = grad - jacobian.pull(jacobian.residual)
            # Rounding error would pass for a slope, and send the step far along the null space.
            noise = _NOISE * tree.eps(grad) * jnp.sqrt(values[-1]) * tree.norm(jacobian.residual)
            extra = jnp.where(tree.norm(extra) > noise, extra, 0)
            more = jnp.where(is_null, 0, dense.matmul(jacobian.push(extra), vectors) / values)
            rest, size = tree.normalize(extra - jacobian.pull(dense.matmul(vectors, more)))
            along, size = along + more, jnp.where(size > noise, size, 0)
        slopes = jnp.append(jnp.sqrt(values) * along, size)
        return ResidualBasis(jacobian, jnp.append(values, floor), vectors, slopes, rest)

    def step(self, q: Array) -> Array:
        weights = dense.matmul(self.vectors, q[:-1] * lax.rsqrt(self.values[:-1]))
        return self.jacobian.pull(weights) + q[-1] * self.rest

    def slopes(self, w: Array) -> Array:
        """Jᵀw, along the axes."""
        return jnp.append(jnp.sqrt(self.values[:-1]) * dense.matmul(w, self.vectors), 0)


class VariableBasis(NamedTuple):
    """For a tall J. The axes are the eigenvectors of JᵀJ."""

    jacobian: Jacobian
    values: Array
    vectors: Array
    grad: Array

    @staticmethod
    def of(jacobian: Jacobian, grad: Array) -> "VariableBasis":
        values, vectors, floor, is_null = _spectrum(jacobian.matrix.T)
        # Rounding leaks some gradient into a null space, where the step would magnify it.
        values = jnp.where(is_null, floor * tree.eps(grad) ** -HALF, values)
        return VariableBasis(jacobian, values, vectors, dense.matmul(grad, vectors))

    def step(self, q: Array) -> Array:
        return dense.matmul(self.vectors, q)

    def slopes(self, w: Array) -> Array:
        return dense.matmul(self.jacobian.pull(w), self.vectors)


Basis = ResidualBasis | VariableBasis


def _spectrum(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """The raised eigenvalues of MMᵀ, its eigenvectors, the amount, and which are truly 0."""
    vectors, values = lapack.eigh(_lower_gram(matrix), lower=True, symmetrize_input=False)
    floor = tree.eps(values) * values[-1] + jnp.finfo(values.dtype).tiny
    probes = tree.scrambled_like(jnp.zeros((matrix.shape[1], _PROBES), matrix.dtype))
    gauged = jnp.mean(dense.matmul(vectors.T, dense.matmul(matrix, probes)) ** 2, axis=1)
    return jnp.maximum(values, 0) + floor, vectors, floor, gauged < _NULL * floor


def _lower_gram(matrix: Array) -> Array:
    parts = jnp.array_split(matrix, min(max(len(matrix) // _BLOCK, 1), _MOST_BLOCKS))

    def block(i: int, j: int) -> Array:
        if j > i:
            return jnp.zeros((len(parts[i]), len(parts[j])), matrix.dtype)
        return dense.matmul(parts[i], parts[j].T)

    return jnp.block([[block(i, j) for j in range(len(parts))] for i in range(len(parts))])

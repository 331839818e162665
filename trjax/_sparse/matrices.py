"""Sparse symmetric matrices recovered from coloured products, and their Cholesky factors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg import dense, tree
from .._linalg.control import count
from .._linalg.tree import Vector
from .._operators import map_columns
from .pattern import Band, Entries, Pattern

_LEAST_PIVOT = 100
"""In rounding units, for a matrix scaled to columns of about unit length."""


class BandFactor(NamedTuple):
    """A block bidiagonal L, by the inverses of its diagonal blocks and the blocks left of them."""

    inverses: Array
    couplings: Array

    def solve(self, rhs: Array) -> Array:
        number, block, _ = self.inverses.shape
        padded = jnp.pad(rhs, (0, number * block - len(rhs))).reshape(number, block)

        def forward(last: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, coupling, b = row
            y = dense.matmul(inverse, b - dense.matmul(coupling, last))
            return y, y

        def backward(pushed: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, coupling, y = row
            x = dense.matmul(y - pushed, inverse)
            return dense.matmul(x, coupling), x

        zero = jnp.zeros_like(padded[0])
        _, middle = lax.scan(forward, zero, (self.inverses, self.couplings, padded))
        return lax.scan(backward, zero, (self.inverses, self.couplings, middle), reverse=True)[
            1
        ].ravel()[: len(rhs)]


class BandMatrix(eqx.Module):
    """`products[c, i]` is the one entry of row i, within the band, whose column has colour c."""

    products: Array
    width: int = eqx.field(static=True)

    def _entries(self, rows: Array, columns: Array) -> Array:
        colours, size = self.products.shape
        inside = (jnp.abs(rows - columns) <= self.width) & (rows < size)
        inside &= (columns >= 0) & (columns < size)
        return jnp.where(inside, self.products.at[columns % colours, rows].get(mode="clip"), 0)

    def diagonal(self) -> Array:
        index = jnp.arange(self.products.shape[1])
        return self._entries(index, index)

    def off_diagonal_norms(self, unit: Array) -> Array:
        colours, size = self.products.shape
        is_own = jnp.arange(colours)[:, None] == jnp.arange(size)[None, :] % colours
        return jnp.sqrt(jnp.sum(jnp.where(is_own, 0, self.products / unit) ** 2, axis=0))

    def factorizer(self, scales: Array) -> Callable[[Array], tuple[BandFactor, Array]]:
        """Factors S·H·S with a given diagonal in place of its own. A band has no fill to drop."""
        size = len(scales)
        block = min(max(self.width, 16), size)
        number = -(-size // block)
        index = jnp.arange(number * block).reshape(number, block)

        def blocks(offset: int) -> Array:
            rows, columns = index[:, :, None], index[:, None, :] - offset
            factors = scales.at[rows].get(mode="clip"), scales.at[columns].get(mode="clip")
            return jnp.where(
                rows == columns, 0, factors[0] * self._entries(rows, columns) * factors[1]
            )

        main, left, identity = blocks(0), blocks(block), jnp.eye(block, dtype=scales.dtype)

        def factorize(diagonal: Array) -> tuple[BandFactor, Array]:
            diagonals = jnp.pad(diagonal, (0, index.size - size), constant_values=1)
            diagonals = diagonals.reshape(index.shape)

            def eliminate(carry: tuple[Array, Array, BandFactor, Array]) -> tuple:
                k, last_inverse, factor, _ = carry
                coupling = dense.matmul(left[k], last_inverse.T)
                pivot = dense.add_diagonal(main[k], diagonals[k]) - dense.matmul(
                    coupling, coupling.T
                )
                root = dense.cholesky(pivot)
                inverse = dense.solve_lower(root, identity)
                factor = BandFactor(
                    factor.inverses.at[k].set(inverse), factor.couplings.at[k].set(coupling)
                )
                return k + 1, inverse, factor, _are_safe(jnp.diagonal(root) ** 2)

            start = (
                count(),
                identity,
                BandFactor(*tree.zeros_like((main, left))),
                jnp.ones((), bool),
            )
            return lax.while_loop(lambda c: c[3] & (c[0] < number), eliminate, start)[2:]

        return factorize


class SparseFactor(eqx.Module):
    """LDLᵀ on a pattern. Each sweep is one scalar loop, which XLA makes one kernel on a CPU."""

    multipliers: Array
    pivots: Array
    pattern: Entries = eqx.field(static=True)

    def solve(self, rhs: Array) -> Array:
        below = self.pattern.rows > self.pattern.columns
        rows, columns = (
            part[below].astype(np.int32) for part in (self.pattern.rows, self.pattern.columns)
        )

        def substitute(x: Array, entry: tuple[Any, Any, Array]) -> tuple[Array, None]:
            target, source, multiplier = entry
            return _put(x, target, _get(x, target) - multiplier * _get(x, source)), None

        middle, _ = lax.scan(substitute, rhs, (rows, columns, self.multipliers))
        entries = (columns, rows, self.multipliers)
        return lax.scan(substitute, middle / self.pivots, entries, reverse=True)[0]


class SparseMatrix(eqx.Module):
    values: Array
    pattern: Entries = eqx.field(static=True)

    def diagonal(self) -> Array:
        return self.values[self.pattern.diagonal]

    def off_diagonal_norms(self, unit: Array) -> Array:
        rows, columns = self.pattern.rows, self.pattern.columns
        squares = jnp.where(rows == columns, 0, self.values / unit) ** 2
        totals = jnp.zeros(self.pattern.size, squares.dtype)
        return jnp.sqrt(totals.at[rows].add(squares).at[columns].add(squares))

    def factorizer(self, scales: Array) -> Callable[[Array], tuple[SparseFactor, Array]]:
        """Factors S·H·S with a given diagonal in place of its own, and drops all fill."""
        pattern = self.pattern
        scaled = scales[pattern.rows] * self.values * scales[pattern.columns]
        below = np.flatnonzero(pattern.rows > pattern.columns)

        def eliminate(a: Array, positions: tuple[Array, ...]) -> tuple[Array, None]:
            ij, ik, jk, kk = positions
            return _put(a, ij, _get(a, ij) - _get(a, ik) * _get(a, jk) / _get(a, kk)), None

        def factorize(diagonal: Array) -> tuple[SparseFactor, Array]:
            a = scaled.at[pattern.diagonal].set(diagonal)
            a, _ = lax.scan(eliminate, a, tuple(pattern.eliminations.T))
            pivots = a[pattern.diagonal]
            multipliers = a[below] / pivots[pattern.columns[below]]
            return SparseFactor(multipliers, pivots, pattern), _are_safe(pivots)

        return factorize


def _get(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def _put(values: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, index, 0, allow_negative_indices=False)


def _are_safe(pivots: Array) -> Array:
    return jnp.all(pivots > _LEAST_PIVOT * tree.eps(pivots))


def recover(
    product: Callable[[Vector], Vector], like: Vector, pattern: Pattern
) -> tuple[BandMatrix | SparseMatrix, int]:
    """The matrix of a linear function that has this pattern, and the products that it took."""
    size = tree.size(like)
    if isinstance(pattern, Band):
        number = min(2 * pattern.width + 1, size)
        colours = jnp.arange(size) % number
    else:
        number, colours = int(pattern.colouring.colours.max()) + 1, pattern.colouring.colours

    def coloured_product(colour: Array) -> Array:
        seed = (colour == colours).astype(tree.dtype(like))
        return tree.flatten(product(tree.unflatten(seed, like)))

    products = map_columns(coloured_product, number)
    if isinstance(pattern, Band):
        return BandMatrix(products, pattern.width), number
    _, colour, row = pattern.colouring
    return SparseMatrix(products[colour, row], pattern), number

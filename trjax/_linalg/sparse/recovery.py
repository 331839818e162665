"""Sparse symmetric matrices, recovered from one product for each colour of their columns."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .. import tree
from ..columns import map_columns
from ..tree import Vector
from .band import BandMatrix
from .indexing import take
from .pattern import Band, Pattern
from .scattered import SparseMatrix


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
    return SparseMatrix(take(products, (colour, row)), pattern), number

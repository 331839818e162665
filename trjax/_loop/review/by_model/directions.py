"""What the model says of each variable, once those before it have adjusted.

Direction j moves variable j, and the earlier ones so that their slopes stay as they are. This is
Cholesky's method, so no choice of units affects it. Each pivot is measured by a product along its
own direction s, and keeps its digits up to a condition number of about 1/eps².

The energy of s is sᵀHs. Its diagonal energy Σ Hⱼⱼsⱼ² is what that would be if no terms cancelled,
and its softness is the root of their ratio.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._linalg import dense, loops, tree
from ...._linalg.control import count
from ..site import FLAT, Site

PRODUCTS = 3
"""For each variable: one for Hⱼⱼ, one along s, and one after correcting the rounding of s."""


class Directions(NamedTuple):
    rows: Array
    """Row j is direction j."""
    images: Array
    """Its product with H, over its energy. It is 0 unless the direction is curved."""
    energies: Array
    root_diagonal: Array
    """√Hⱼⱼ."""
    is_open: Array
    """Whether the bounds let x go downhill along it, or it is level."""

    @property
    def diagonal_energies(self) -> Array:
        return jnp.sum((self.rows * self.root_diagonal[None, :]) ** 2, axis=1)


def is_curved(energy: Array, diagonal_energy: Array, eps: float) -> Array:
    return (energy > (FLAT * eps) ** 2 * diagonal_energy) & (energy < jnp.inf)


def conjugate_directions(
    site: Site, product: Callable[[Array], Array], lengths: Array, wanted: Array
) -> Directions:
    """`lengths` are of the size of the variables, which keeps the first products in range."""
    size, is_free = len(lengths), site.is_free
    index = jnp.arange(size, dtype=jnp.int32)
    # The free variables come first, so that one on a bound is judged once they have adjusted.
    places = jnp.where(is_free, jnp.cumsum(is_free), jnp.sum(is_free) + jnp.cumsum(~is_free)) - 1
    places = index if site.domain.is_whole else places

    def refine(carry: tuple[Array, Array, Directions]) -> tuple[Array, Array, Directions]:
        turn, s, known = carry
        here, is_first = places == turn // PRODUCTS, turn % PRODUCTS == 0
        s = jnp.where(is_first, here * lengths, s)
        y = product(s)
        roots = jnp.sqrt(jnp.abs(y)) * lax.rsqrt(lengths)
        root_diagonal = jnp.where(here & is_first, roots, known.root_diagonal)
        unit = tree.nonzero(tree.max_abs(here * root_diagonal * s))
        s, y = s / unit, y / unit
        overlaps = dense.matvec(known.images, s) * ~here
        s -= dense.matvec(known.rows.T, overlaps)
        y -= dense.matvec(known.images.T, overlaps * known.energies)
        energy, weighted = tree.dot(s, y), root_diagonal * s
        is_open = jnp.any(here & (is_free | (site.reduce(-_downhill(site, s)) != 0)))
        is_open |= tree.dot(site.grad, s) == 0
        counts = is_open & is_curved(energy, tree.dot(weighted, weighted), site.eps)
        found = Directions(
            rows=jnp.where(here[:, None], s[None, :], known.rows),
            images=jnp.where(here[:, None], jnp.where(counts, y / energy, 0)[None], known.images),
            energies=jnp.where(here, jnp.nan_to_num(energy), known.energies),
            root_diagonal=root_diagonal,
            is_open=jnp.where(here, is_open, known.is_open),
        )
        return turn + 1, s, found

    empty, nothing = jnp.zeros((size, size), lengths.dtype), jnp.zeros_like(lengths)
    first = Directions(empty, empty, nothing, nothing, jnp.zeros(size, bool))
    return loops.while_loop(
        lambda carry: wanted & (carry[0] < PRODUCTS * size), refine, (count(), nothing, first)
    )[2]


def _downhill(site: Site, s: Array) -> Array:
    return jnp.where(tree.dot(site.grad, s) > 0, -s, s)

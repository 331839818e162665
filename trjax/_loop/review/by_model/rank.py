"""Whether a fit's Jacobian is singular by the nature of its model, or has only become so.

Far along a curved tail, such as a·exp(−bt) has once it fits one point alone, the value is as flat
as along a symmetry, and no probe near x can tell them apart. But a symmetry holds everywhere.
"""

import jax.numpy as jnp
from jax import Array

from ...._linalg import loops, tree
from ...._linalg.control import count
from ...._linalg.precision import COARSE, FINE
from ..site import Site

_POINTS, _PACE = 16, 0.6
"""From each point to the next, a variable may be further from its start by this power of two."""


def has_lost_rank(site: Site, start: Array, rank: Array, wanted: Array) -> tuple[Array, Array]:
    """Whether the free variables have a higher rank elsewhere, and the Jacobians that it took.

    The first point is the start, and the others are scattered ever further from it.
    """
    sizes = jnp.where(start == 0, site.x, start)

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn = carry[0]
        powers = turn.astype(sizes.dtype) * tree.scrambled_like(sizes, turn) * _PACE
        x = jnp.where(site.is_free, sizes * jnp.exp2(-powers), site.x)
        factor, value = site.jacobian_factor(x)
        factor *= (site.is_free * x)[None, :]
        # A variable that cancels out of the model leaves a column of rounding errors.
        least = site.eps**COARSE * jnp.max(jnp.abs(factor), axis=0)
        least += site.eps**FINE * jnp.maximum(tree.max_abs(factor), jnp.sqrt(value))
        is_clear = jnp.abs(jnp.diagonal(factor)) > least[: len(factor)]
        return turn + 1, (jnp.sum(is_clear) > rank) & jnp.isfinite(jnp.sum(factor))

    turns, is_higher = loops.while_loop(
        lambda carry: wanted & ~carry[1] & (carry[0] < _POINTS),
        look,
        (count(), jnp.zeros((), bool)),
    )
    return is_higher, turns

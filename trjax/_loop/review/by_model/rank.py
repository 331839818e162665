"""Whether a model is singular by its nature, or has only become so.

Far along a curved tail, such as a·exp(−bt) has once it fits one point alone, the value is as flat
as along a symmetry, and no probe near x can tell them apart. But a symmetry holds everywhere: at
no point can the data pull x along it. So the rank of that *pull* is compared with the model's. For
a fit it is the Jacobian, and otherwise the derivative of the gradient in the function's data.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._linalg import loops, tree
from ...._linalg.control import count
from ...._linalg.dense.batched import upper_factor
from ...._linalg.precision import COARSE, FINE
from ...._linalg.programs import can_trace
from ...._linalg.tree import Vector
from ...._models.objective import closures_in
from ..site import Site

_POINTS, _PACE = 16, 0.6
"""From each point to the next, a variable may be further from its start by this power of two."""

Pull = Callable[[Vector], tuple[Array, Array]]
"""x ↦ R in the pull's QR, and a size that its entries may be the rounding errors of."""


def has_lost_rank(site: Site, start: Array, rank: Array, wanted: Array) -> tuple[Array, Array]:
    """Whether the free variables have a higher rank elsewhere, and the evaluations that it took.

    The points are x itself, the start, and others that are scattered ever further from the start.
    If the pull has a higher rank even at x, the model is singular only for these very data.
    """
    pull = _jacobian(site) if site.has_jacobian else _pull_of_data(site)
    if pull is None:
        return jnp.zeros((), bool), count()
    sizes = jnp.where(start == 0, site.x, start)

    def look(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, rank, _ = carry
        powers = turn.astype(sizes.dtype) * tree.scrambled_like(sizes, turn) * _PACE
        x = jnp.where(site.is_free & (turn >= 0), sizes * jnp.exp2(-powers), site.x)
        factor, size = pull(site.domain.clip(site.objective.rescale(site.split(x))))
        factor *= (site.is_free * x)[None, :]
        # A variable that cancels out of the model leaves a column of rounding errors.
        least = site.eps**COARSE * jnp.max(jnp.abs(factor), axis=0)
        least += site.eps**FINE * jnp.maximum(tree.max_abs(factor), size)
        is_clear = jnp.abs(jnp.diagonal(factor)) > least[: len(factor)]
        found = count(jnp.sum(is_clear) * jnp.isfinite(jnp.sum(factor)))
        return turn + 1, jnp.maximum(rank, found), (found > rank) & (turn >= 0)

    first = 0 if site.has_jacobian else -1
    turn, _, is_higher = loops.while_loop(
        lambda carry: wanted & ~carry[2] & (carry[0] < _POINTS),
        look,
        (count(first), count(rank), jnp.zeros((), bool)),
    )
    return is_higher, turn - first


def _jacobian(site: Site) -> Pull:
    def pull(x: Vector) -> tuple[Array, Array]:
        _, value, _, local = site.objective.evaluate(x)
        scale = site.objective.scale
        return (local if scale is None else local.scaled(scale)).triangle(), jnp.sqrt(value)

    return pull


def _pull_of_data(site: Site) -> Pull | None:
    """From pseudo-random relative changes of the data. None if JAX has no such derivative."""

    def captured(objective: Any) -> list[list[Any]]:
        return [closure.captured for closure in closures_in(objective) if closure.captured]

    @jax.jit
    def change(x: Vector, seed: Array) -> tuple[Array, Array]:
        def evaluate(data: Any) -> tuple[Array, Array]:
            objective = eqx.tree_at(captured, site.objective, eqx.combine(data, rest))
            _, value, grad, _ = objective.first_order(x)
            return value, tree.flatten(objective.rescale(grad))

        tangents = tree.multiply(data, tree.scrambled_like(data, seed))
        (value, _), (_, row) = jax.jvp(evaluate, (data,), (tangents,))
        return row, jnp.abs(value)

    def pull(x: Vector) -> tuple[Array, Array]:
        # With no more changes than variables, they would often be nearly dependent by chance.
        rows, values = lax.map(lambda seed: change(x, seed), count(jnp.arange(2 * tree.size(x))))
        return upper_factor(rows), values[0]

    def is_data(array: Any) -> bool:
        # A shorter array, such as a circle's centre, may be what defines a symmetry.
        return eqx.is_inexact_array(array) and max(array.shape, default=1) > tree.size(site.x)

    data, rest = eqx.partition(captured(site.objective), is_data)
    data = jax.tree.map(jnp.asarray, data)
    is_possible = tree.size(data) > 0 and not site.objective.projects
    return pull if is_possible and can_trace(change, site.point.x, count()) else None

"""The end of a profile by Newton's method on its conditions, after Venzon and Moolgavkar (1988).

At the end ∇f = λ∇u with λ > 0, and f has risen by 1. Each step minimises the Lagrangian's model for
every change t in u, and takes the t at which that rises by 1. It has no safeguard. It costs two or
three Hessians where a search by refits costs thirty, and leaves any doubt to that search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._constraints.sides import Sides
from .._linalg import dense, tree
from .._linalg.control import count
from .._linalg.dense.batched import cholesky
from .._linalg.lanes import CHUNK, while_in_chunks
from .._results.status import first_status
from .rays import End, Ending, Lowest, Ray

_MOST_STEPS = 8
_SHORT = 0.02
"""A step this long, beside the whole way, leaves an error of about its cube."""


class Landscape(NamedTuple):
    """Functions of the flat variables."""

    second_order: Callable[[Array], tuple[Array, Array, Array]]
    """The objective's rise, gradient and Hessian."""
    quantities: Callable[[Array], Array]
    box: Sides


class _Walk(NamedTuple):
    x: Array
    multiplier: Array
    end: End
    lowest: Lowest
    steps: Array


def newton_end(land: Landscape, ray: Ray, start: Array, lowest: Lowest) -> tuple[End, Lowest]:
    """The end is `SOUGHT` unless it has been found."""

    def position(x: Array) -> Array:
        return jnp.sum(ray.direction * ray.position(land.quantities(x)))

    def advance(walk: _Walk) -> _Walk:
        x, (lower, upper) = walk.x, (land.box.lower, land.box.upper)
        risen = land.second_order(x)
        rise, grad, hessian = tree.divide(risen, ray.threshold)
        u, slope = jax.value_and_grad(position)(x)
        hessian -= walk.multiplier * jax.hessian(position)(x)
        # If u is one of the variables, its bound limits t and doesn't hold it.
        is_own = (slope != 0) & (jnp.sum(slope != 0) == 1)
        edge = jnp.where(slope > 0, upper, lower)
        room = jnp.min(jnp.where(is_own, (edge - x) * slope, jnp.inf))

        force = grad - walk.multiplier * slope
        held = (((x <= lower) & (force >= 0)) | ((x >= upper) & (force <= 0))) & ~is_own
        base, way = _line_of_minima(hessian, grad, slope, held)
        gain, rate = -0.5 * tree.dot(grad, base), tree.dot(grad, way)
        bend, left = tree.dot(way, dense.matvec(hessian, way)), 1 - rise + gain
        t = 2 * left / (rate + jnp.sqrt(rate**2 + 2 * bend * left))
        t = jnp.minimum(jnp.where((left > 0) & ~(t > 0), jnp.inf, t), room)
        is_limit, multiplier = t == room, rate + bend * t
        moved = jnp.where(is_own & is_limit, edge, x + base + t * way)

        is_short = (2 * gain + jnp.abs(bend) * t**2 <= _SHORT**2) & (jnp.abs(t) <= _SHORT * u)
        # A profile that falls has passed a peak, and may be on its way to a lower minimum.
        is_sound = jnp.isfinite(t + gain) & (u >= 0) & ((rate > 0) | (is_limit & (u == 0)))
        kind = first_status(
            (~is_sound, Ending.LOST),
            (~is_short | (is_limit & (t > 0)), Ending.SOUGHT),
            (is_limit, Ending.LIMIT),
            otherwise=int(Ending.CROSSING),
        )
        rise = jnp.where(is_limit, rise - gain, 1)
        end = End(kind, land.quantities(x)[ray.chosen], t * ray.direction, rise)
        lowest = walk.lowest.lower(x, risen[0])
        return _Walk(land.box.clip(moved), multiplier, end, lowest, walk.steps + 1)

    def goes_on(walk: _Walk) -> Array:
        return (walk.end.kind == int(Ending.SOUGHT)) & (walk.steps < _MOST_STEPS)

    first = _Walk(
        land.box.clip(start), 2 * jnp.ones_like(ray.threshold), End.sought(ray), lowest, count()
    )
    last = while_in_chunks(goes_on, advance, first, CHUNK)
    return tree.where(last.end.kind == int(Ending.LOST), End.sought(ray), last.end), last.lowest


def _line_of_minima(hessian: Array, grad: Array, slope: Array, held: Array) -> tuple[Array, Array]:
    """p and v, where p + tv minimises the model for a change t along `slope`. Else NaN."""
    units = jnp.where(held, 0, lax.rsqrt(tree.nonzero(jnp.abs(jnp.diagonal(hessian)))))
    hessian, (normal, length) = (
        dense.scale_both_sides(hessian, units),
        tree.normalize(units * slope),
    )
    image = dense.matvec(hessian, normal)
    coupling = image - tree.dot(normal, image) * normal
    grad = units * grad - tree.dot(normal, units * grad) * normal
    # PHP + nnᵀ, for the projector P = I − nnᵀ.
    matrix = hessian - jnp.outer(normal, image - normal) - jnp.outer(coupling, normal)
    factor = cholesky(dense.add_diagonal(matrix, held))
    solved = dense.cholesky_solve(factor, jnp.stack([grad, coupling], axis=1))
    return -units * solved[:, 0], units * (normal - solved[:, 1]) / length

"""When a solve ends, and whether it succeeded.

With `gtol`, success is the gradient test alone. Without it, a solve runs until rounding ends its
progress, and is then judged by `is_stationary`. Running out of progress is never success in itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import tree
from .._linalg.control import by_platform, count, when
from .._linalg.tree import Vector
from .._models.objective import AbstractObjective, Point
from .domain import Domain
from .ratio import NOISE


class Progress(NamedTuple):
    """Records to beat, and the scales that the solve has revealed."""

    value: Array
    slope: Array
    """The gradient's max norm in the model's units."""
    radius: Array
    idle: Array
    """Steps since a record fell."""
    age: Array
    extent: Array
    """The largest max norm of any iterate, in the model's units."""
    first_value: Array
    first_slope: Array
    first_length: Array


def start_progress(value: Array, slope: Array, size: Array) -> Progress:
    zero = jnp.zeros_like(value)
    return Progress(value, slope, zero, count(), count(), size, value, slope, size)


def is_negligible(
    progress: Progress, p: Vector, length: Array, x: Vector, floor: float, eps: float
) -> Array:
    """Whether no entry of x can feel the step. None counts as below `floor` × the extent."""

    def test() -> Array:
        least = floor * progress.extent
        return tree.all_of(lambda p, x: jnp.abs(p) <= 2 * eps * (jnp.abs(x) + least), p, x)

    is_short = length <= 4 * eps * tree.size(x) ** 0.5 * progress.extent
    return _spare_a_pass(x, is_short, test, jnp.zeros((), bool))


def size_after(progress: Progress, x: Vector, length: Array) -> Array:
    """The max norm of x, which after short steps a CPU brings up to date only now and then."""
    may_matter = (length > 0.1 * tree.size(x) ** 0.5 * progress.extent) | (progress.age % 16 == 0)
    return _spare_a_pass(x, may_matter, lambda: tree.max_abs(x), progress.extent)


def _spare_a_pass(x: Vector, needed: Array, measure: Callable[[], Array], default: Array) -> Array:
    """Only on a CPU, and on a long vector, does a pass cost more than a branch."""
    if tree.size(x) < 1000:
        return measure()
    return by_platform(cpu=lambda: when(needed, lambda _: measure(), default), accelerator=measure)


def record_step(
    progress: Progress,
    *,
    value: Array,
    slope: Array,
    radius: Array,
    size: Array,
    accepted: Array,
    negligible: Array,
    patience: int,
    eps: float,
) -> Progress:
    lower = ~negligible & (value < progress.value - NOISE * eps * jnp.abs(value))
    flatter = ~negligible & (slope < 0.5 * progress.slope)
    advanced = lower | flatter
    # A region that is still opening up may soon allow a step that shows.
    wider = radius > progress.radius
    # One negligible step may come from a loosely solved subproblem, so it takes two.
    wasted = jnp.where(negligible, (_allowance(progress, patience) + 2) // 2, accepted)
    return progress._replace(
        value=jnp.where(lower, value, progress.value),
        slope=jnp.where(advanced, slope, progress.slope),
        radius=jnp.where(advanced | wider, radius, progress.radius),
        idle=jnp.where(advanced | wider, 0, progress.idle + wasted),
        age=progress.age + 1,
        extent=jnp.maximum(progress.extent, size),
    )


def _allowance(progress: Progress, patience: int) -> Array:
    # A solve that has been slow all along gets longer to show its next gain.
    return patience + progress.age // 32


def is_exhausted(progress: Progress, patience: int) -> Array:
    return progress.idle >= _allowance(progress, patience)


def is_unbounded(progress: Progress, value: Array, slope: Array, eps: float) -> Array:
    """Whether the solve has gone so far, in value or distance, that rounding hides its start."""
    length = jnp.maximum(progress.first_length, 1)
    reference = jnp.maximum(jnp.abs(progress.first_value), progress.first_slope * length)
    too_low = value * eps**2 < -jnp.maximum(reference, 1)
    return too_low | ((progress.extent * eps > 10 * length) & _is_as_steep(progress, value, slope))


def ran_away(progress: Progress, value: Array, slope: Array, eps: float) -> Array:
    """Whether progress ended only because x outgrew its precision."""
    far = progress.extent * eps**0.5 > progress.first_length
    return far & _is_as_steep(progress, value, slope)


def _is_as_steep(progress: Progress, value: Array, slope: Array) -> Array:
    """Whether the first slope has held all the way here."""
    drop = progress.first_value - value
    steady = progress.first_slope * progress.extent > 0.01 * drop
    return (drop > 0) & steady & (slope > 0.1 * progress.first_slope)


def is_stationary(
    objective: AbstractObjective, domain: Domain, point: Point, extent: Array, wanted: Array
) -> tuple[Array, Array]:
    """The default optimality test, and the number of gradients that it took.

    Each entry of the gradient must be negligible beside the change that a relative perturbation of
    x by ∛eps makes in it. This needs no model and no scale of the objective, and a kink, a wall
    of NaNs or a wrong gradient all fail it. An entry of x that has converged to 0 has no size of
    its own, so later rounds lend it that of the iterates.
    """
    eps = objective.eps
    reach = eps ** (1 / 3)
    x, grad = objective.in_model_units(point.x), objective.rescale(point.grad)
    reduced = domain.reduce(point.x, grad)
    # Iterates that never changed the value have revealed no length at all.
    is_flat = tree.max_abs(reduced) * extent <= NOISE * eps * jnp.abs(point.value)
    last_resort = jnp.where(is_flat | (point.value == 0), 1, extent)

    def probe(carry: tuple[Array, Array, Vector]) -> tuple[Array, Array, Vector]:
        turn, _, changes = carry
        lent = reach * jnp.where(turn == 0, 0, jnp.where(turn < 4, extent, last_resort))
        shift = jax.tree.map(
            lambda x, noise: noise * jnp.where(jnp.abs(x) <= lent, lent, reach * x),
            x,
            tree.scrambled_like(x, turn),
        )
        nearby = objective.rescale(
            objective.gradient(domain.move(objective, point.x, domain.inward(point.x, shift)))
        )
        changes = jax.tree.map(
            lambda old, g, h: jnp.where(jnp.isfinite(h), jnp.maximum(old, jnp.abs(h - g)), old),
            changes,
            grad,
            nearby,
        )
        rounding = 100 * eps / reach * tree.max_abs(changes)
        passed = tree.all_of(lambda g, c: jnp.abs(g) <= eps**0.25 * c + rounding, reduced, changes)
        return turn + 1, passed, changes

    turns, passed, _ = lax.while_loop(
        lambda carry: wanted & ~carry[1] & (carry[0] < 6),
        probe,
        (count(), tree.max_abs(reduced) == 0, tree.zeros_like(grad)),
    )
    return passed, turns

"""Why progress has ended where there is still a slope: a kink, a wall, or a wrong gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import loops, tree
from ..._linalg.control import count
from ..._linalg.precision import HALF, NOISE, ROUGH
from ..._linalg.tree import Vector
from ..._results.reason import Finding, Reason
from ..._results.status import first_status
from .site import Site

_SHARE = 0.1
"""A jump in the gradient counts if it has this part of the change over the whole way."""
_SEGMENTS = 3
"""So many, each twice as long as the last, must show the same error in the slope."""


class _Bracket(NamedTuple):
    """The way down goes on at `near` and has ended at `far`."""

    near: Array
    far: Array
    near_grad: Vector
    far_grad: Vector
    whole_change: Array
    """Of the gradient, over the first bracket."""
    reason: Array
    tries: Array


def find_obstacle(site: Site, has_ended: Array) -> tuple[Finding, Array]:
    """What ends the way down the gradient within a short distance, and the evaluations it took.

    A smooth gradient changes less as the bracket narrows, and a kink's doesn't. If the solve hasn't
    ended, only a kink that is much nearer counts, as the steps may still get past the others.
    """
    eps, grad = site.eps, site.reduced_grad
    size = jnp.maximum(tree.max_abs(site.x), eps**ROUGH * tree.nonzero(site.extent))
    step = tree.scale(-(eps**ROUGH) * size, tree.divide(grad, tree.nonzero(tree.max_abs(grad))))
    first_slope, digits = tree.dot(grad, step), jnp.finfo(size.dtype).nmant

    def halve(last: _Bracket) -> _Bracket:
        is_first = last.tries == 0
        t = jnp.where(is_first, 1, 0.5 * (last.near + last.far))
        probed = site.look(tree.scale(t, step))
        slope, is_finite = tree.dot(probed.grad, probed.step), jnp.isfinite(probed.fall)
        promised = -0.5 * (slope + first_slope)
        is_broken = (probed.fall < 0.5 * promised) & (promised > NOISE * eps * site.size)
        goes_down = is_finite & (slope <= 0)
        end = first_status((is_finite, Reason.KINK), otherwise=Reason.DOMAIN_EDGE)
        no_end = first_status((is_broken, Reason.WRONG_GRADIENT), otherwise=Reason.NO_PROGRESS)
        change = tree.max_abs(tree.subtract(probed.grad, site.grad))
        return _Bracket(
            near=jnp.where(goes_down, t, last.near),
            far=jnp.where(goes_down, last.far, t),
            near_grad=tree.where(goes_down, probed.grad, last.near_grad),
            far_grad=tree.where(goes_down, last.far_grad, probed.grad),
            whole_change=jnp.where(is_first, change, last.whole_change),
            reason=jnp.where(goes_down, jnp.where(is_first, no_end, last.reason), end),
            tries=last.tries + 1,
        )

    zero = jnp.zeros_like(size)
    first = _Bracket(zero, zero + 1, site.grad, site.grad, zero, count(Reason.NO_PROGRESS), count())
    last = loops.while_loop(
        lambda last: (last.near < last.far) & (last.tries < digits), halve, first
    )
    is_kink = last.reason == Reason.KINK
    signs = tree.where(is_kink, tree.subtract(last.far_grad, last.near_grad), grad)
    is_real = ~is_kink | (tree.max_abs(signs) > _SHARE * last.whole_change)
    is_real &= has_ended | (is_kink & (last.far <= eps ** (HALF - ROUGH)))
    reason = jnp.where(is_real, last.reason, Reason.NO_PROGRESS)
    return Finding.along(reason, site.split(signs)), last.tries


def find_wrong_entry(site: Site, is_solved: Array) -> tuple[Finding, Array]:
    """An entry of the gradient that the values contradict, by bisection on the variables.

    The trapezoid rule's error is cubic in the length if the gradient is right, and linear if it is
    wrong. The segments leave out x itself, where there may be a kink.

    If x `is_solved` by this gradient, an error counts only if it moves the minimiser clearly.
    """
    x, eps = site.x, site.eps
    size, index = tree.size(x), tree.unflatten(jnp.arange(tree.size(x), dtype=jnp.int32), x)
    sizes = jax.tree.map(lambda x: jnp.abs(x) + eps**ROUGH * tree.nonzero(site.extent), x)
    step = site.inward(tree.scale(eps**HALF, tree.multiply(sizes, tree.scrambled_like(x))))

    def among(low: Array, high: Array) -> Vector:
        return jax.tree.map(lambda i: (low <= i) & (i < high), index)

    def disagrees(low: Array, high: Array) -> Array:
        lengths = jnp.exp2(jnp.arange(_SEGMENTS + 1, dtype=site.size.dtype))
        along = tree.mask(among(low, high), step)

        def look(length: Array) -> tuple[Array, Array]:
            probed = site.look(tree.scale(length, along))
            return probed.fall, tree.dot(probed.grad, probed.step) / length

        falls, slopes = jax.lax.map(look, lengths)
        means = 0.5 * (slopes[1:] + slopes[:-1])
        errors = jnp.diff(falls) / jnp.diff(lengths) + means
        is_steady = jnp.all(jnp.abs(errors - errors[-1]) < 2 * _SHARE * jnp.abs(errors[-1]))
        is_clear = jnp.abs(errors[-1]) > eps**ROUGH * jnp.abs(means[-1]) + NOISE * eps * site.size
        bending = jnp.abs(slopes[1] - slopes[0]) * eps ** (ROUGH - HALF)
        return is_steady & is_clear & (~is_solved | (jnp.abs(errors[-1]) > bending))

    def halve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, is_found, turns = carry
        middle = jnp.where(turns == 0, high, (low + high) // 2)
        is_there = disagrees(low, middle)
        low, high = jnp.where(is_there, low, middle), jnp.where(is_there, middle, high)
        return low, high, is_found | is_there, turns + 1

    low, high, is_found, turns = loops.while_loop(
        lambda carry: (carry[2] & (carry[1] - carry[0] > 1)) | (carry[3] == 0),
        halve,
        (count(), count(size), jnp.zeros((), bool), count()),
    )
    reason = first_status((is_found, Reason.WRONG_GRADIENT), otherwise=Reason.NO_PROGRESS)
    return Finding(reason, site.split(among(low, high))), turns * (_SEGMENTS + 1)

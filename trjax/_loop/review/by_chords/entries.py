"""The first look: each entry of the gradient against the change that a nudge of x makes in it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._linalg import loops, tree
from ...._linalg.control import count
from ...._linalg.precision import NOISE, ROUGH
from ...._linalg.tree import Vector
from ..site import Site

_OWN_SIZE_TURNS, _EXTENT_TURNS, _MAX_TURNS = 2, 5, 7


class Nudges(NamedTuple):
    passed: Array
    changes: Vector
    """The most by which each entry of the gradient has changed."""
    response: Vector
    """Its change for a relative change of x, which times eps is its rounding error."""
    signal: Array
    """xᵀHx, from a step towards 0 that is long enough to show it even along a valley."""
    turns: Array


def nudge(site: Site, wanted: Array) -> Nudges:
    """Each entry must be negligible beside the change from a relative perturbation of x by ∛eps.

    A kink, a wall of NaNs and a wrong gradient all fail this. A long valley passes, since the
    nudges see only its steep sides. An entry of x that has converged to 0 has no size of its own,
    so later turns lend it that of the iterates.
    """
    eps, x, grad = site.eps, site.x, site.grad
    share, reach, reduced = eps ** (ROUGH / 2), eps ** (1 / 3), site.reduced_grad
    # Iterates that never changed the value have revealed no length at all.
    is_flat = tree.max_abs(reduced) * site.extent <= NOISE * eps * jnp.abs(site.point.value)
    last_resort = jnp.where(is_flat | (site.point.value == 0), 1, site.extent)

    def probe(last: Nudges) -> Nudges:
        is_radial, is_first = last.turns == 0, last.turns < _OWN_SIZE_TURNS
        size = jnp.where(last.turns < _EXTENT_TURNS, site.extent, last_resort)
        lent = reach * jnp.where(is_first, 0, size)
        shift = jax.tree.map(
            lambda x, noise: noise * jnp.where(jnp.abs(x) <= lent, lent, reach * x),
            x,
            tree.scrambled_like(x, last.turns - 1),
        )
        shift = site.inward(shift)
        probed = site.look(tree.where(is_radial, tree.scale(-share, x), shift))
        signal = jnp.abs(tree.dot(probed.step, tree.subtract(probed.grad, grad))) / share**2
        signal = jnp.where(is_radial & jnp.isfinite(signal), signal, last.signal)
        changes = jax.tree.map(
            lambda old, g, h: jnp.where(
                ~is_radial & jnp.isfinite(h), jnp.maximum(old, jnp.abs(h - g)), old
            ),
            last.changes,
            grad,
            probed.grad,
        )
        rounding = 100 * eps / reach * tree.max_abs(changes)
        passed = tree.all_of(lambda g, c: jnp.abs(g) <= eps**ROUGH * c + rounding, reduced, changes)
        response = tree.where(is_first, tree.divide(changes, reach), last.response)
        return Nudges(passed & ~is_radial, changes, response, signal, last.turns + 1)

    nothing = tree.zeros_like(grad)
    return loops.while_loop(
        lambda last: wanted & ~last.passed & (last.turns < _MAX_TURNS),
        probe,
        Nudges(jnp.zeros((), bool), nothing, nothing, jnp.zeros_like(site.extent), count()),
    )

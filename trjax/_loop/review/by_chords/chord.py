"""Curvature along one direction, from a difference of gradients over a well-chosen length.

A chord is a secant pair: a step s, and the change y in the gradient. Its energy sᵀy stands for
sᵀHs. The step has to be long enough for the energy to show above rounding, and should be no longer.
Its stiff parts hide the rest, so each try also removes those along earlier chords, as iterative
refinement would.

The diagonal energy D = Σ Hⱼⱼsⱼ² is the energy that s would have if no terms cancelled. Rounding s
adds eps²·D, and the sums in the gradient add about eps √(D × value). The softness of a direction
is √(energy/D).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._linalg import loops, tree
from ...._linalg.control import count
from ...._linalg.precision import FINE, HALF, NOISE
from ...._linalg.tree import Vector
from ..site import FLAT, Site

_MAX_TRIES = 16
_ABOVE_SUMS = 10
"""How far the energy must exceed the rounding error of the gradient's sums."""
_AIM, _WINDOW = 10, 300
"""The energy to aim for and the most to accept, as multiples of the least."""


class Baseline(NamedTuple):
    """What the surveys of the curvature start from, in the site's units."""

    site: Site
    response: Vector
    """The change in each entry of the gradient for a relative change of x."""
    diagonal_energy: Array
    """Of x itself."""
    signal: Array
    """About xᵀHx, which is far below the diagonal energy of an x that lies in a valley."""

    @property
    def least_energy(self) -> Array:
        ample = self.site.eps ** (2 * FINE) * (self.diagonal_energy + self.site.size)
        # In a valley such a chord would be so long that it felt more than the curvature.
        return jnp.minimum(ample, 1e-5 * self.scale + 300 * self.noise_floor)

    @property
    def aim(self) -> Array:
        return _AIM * self.least_energy

    @property
    def scale(self) -> Array:
        """The size of the changes in the value that the problem is about."""
        return self.site.size + self.signal

    @property
    def is_in_valley(self) -> Array:
        """Whether the terms of x cancel so far that its rounding spoils any gradient."""
        return self.diagonal_energy > 1e3 * self.scale

    @property
    def noise_floor(self) -> Array:
        """What rounding x does to the value at a minimiser."""
        return self.site.eps**2 * self.diagonal_energy


class Chord(NamedTuple):
    s: Vector
    y: Vector
    energy: Array
    diagonal_energy: Array
    fall: Array
    """Of the value, at its end."""
    slope_from_end: Array
    """The first slope as the value and the gradient at the end imply it."""
    is_curved: Array
    """Whether the energy is positive, and clear of rounding."""
    is_flat: Array
    is_settled: Array
    """Whether the search found a length that it was content with."""
    tries: Array


class Move(NamedTuple):
    """The best multiple of a chord, and the fall that it promises."""

    length: Array
    gain: Array
    is_real: Array
    """Whether rounding can't explain the slope."""
    is_sloping: Array
    """Whether the slope exceeds the rounding of the gradient's sums, whatever that of x does."""


class Survey(NamedTuple):
    """The Newton step over the directions that have been measured."""

    step: Vector
    gain: Array
    real_gain: Array
    """The part that rounding can't explain."""
    root_diagonal: Vector
    """Estimates of √Hⱼⱼ."""
    softest: Array
    """The least softness of a curved direction."""
    has_flat: Array
    is_incomplete: Array
    """Whether some direction has been left unmeasured."""
    evaluations: Array

    @staticmethod
    def start(root_diagonal: Vector) -> "Survey":
        zero = jnp.zeros((), tree.dtype(root_diagonal))
        no = jnp.zeros((), bool)
        return Survey(
            tree.zeros_like(root_diagonal), zero, zero, root_diagonal, zero + 1, no, no, count()
        )

    def extended(self, chord: Chord, move: Move, eps: float) -> "Survey":
        # Far out along a flat direction, rounding alone can absorb what the others have to gain.
        nothing = tree.zeros_like(move)._replace(is_sloping=move.is_sloping)
        move = tree.where(chord.is_curved | (move.gain > 4 * self.gain), move, nothing)
        softness = jnp.sqrt(chord.energy / chord.diagonal_energy)
        # A flat direction that both slopes and nearly bends is a valley too fine to follow.
        is_faint = chord.is_flat & move.is_sloping & (softness > 0.5 * FLAT * eps)
        softness = jnp.where(chord.is_curved | is_faint, softness, 1)
        return self._replace(
            step=tree.add_scaled(self.step, move.length, chord.s),
            gain=self.gain + move.gain,
            real_gain=self.real_gain + jnp.where(move.is_real, move.gain, 0),
            softest=jnp.fmin(self.softest, softness),
            has_flat=self.has_flat | chord.is_flat,
            is_incomplete=self.is_incomplete | ~chord.is_settled,
            evaluations=self.evaluations + chord.tries,
        )


class _Search(NamedTuple):
    direction: Vector
    leap: Array
    """The most by which the length may change. It shrinks whenever the search turns round."""
    factor: Array
    chord: Chord


def diagonal_energy_of(s: Vector, root_diagonal: Vector) -> Array:
    weighted = tree.multiply(root_diagonal, s)
    return tree.dot(weighted, weighted)


def measure(
    baseline: Baseline,
    direction: Vector,
    root_diagonal: Vector,
    conjugate: Callable[[Vector, Vector], tuple[Vector, Vector, Array]],
    wanted: Array,
) -> Chord:
    """The chord along the direction, or against it if that is clearly the way down.

    `conjugate` removes the earlier chords from s and y, and also gives the energy that they held.
    """
    site, eps = baseline.site, baseline.site.eps
    grad = site.grad

    def attempt(search: _Search) -> _Search:
        doubt = eps * jnp.sqrt(
            diagonal_energy_of(search.direction, root_diagonal)
            * (site.size + baseline.diagonal_energy)
        )
        uphill = tree.dot(grad, search.direction) > doubt
        direction = tree.scale(jnp.where(uphill, -1, 1).astype(search.leap.dtype), search.direction)
        share = jnp.minimum(site.room(direction), 1)
        probed = site.look(tree.scale(share, direction))
        change = tree.subtract(probed.grad, grad)
        s, y, removed = conjugate(probed.step, change)
        # This is sᵀy too, but the errors in the earlier y would grow with the length of s.
        whole = tree.dot(probed.step, change)
        energy, diagonal_energy = whole - removed, diagonal_energy_of(s, root_diagonal)
        is_seen = jnp.isfinite(probed.fall + energy + diagonal_energy)

        # A concave direction is followed until its fall would show in the value.
        least = baseline.least_energy + jnp.where(whole < 0, eps**HALF * site.size, 0)
        sums = _ABOVE_SUMS * eps * jnp.sqrt(diagonal_energy * site.size)
        rounding = (FLAT * eps) ** 2 * diagonal_energy
        shown = jnp.maximum(jnp.abs(energy), rounding)
        factor = jnp.fmax(jnp.sqrt(_AIM * least / shown), 2 * sums / shown)
        is_long, is_overlong = shown >= least + sums, shown > _WINDOW * (least + sums)
        is_pure = removed <= jnp.maximum(energy, rounding) + least
        is_idle = (shown == 0) & (tree.dot(grad, s) == 0) & (tree.max_abs(s) >= site.extent)
        is_blocked = (share < 1) & ~is_overlong

        factor = jnp.where(is_seen, factor, 0)
        has_turned = (factor - 1) * (search.factor - 1) < 0
        leap = jnp.where(has_turned, jnp.sqrt(search.leap), search.leap)
        factor = jnp.clip(factor, 1 / leap, leap)
        is_lost = is_seen & (shown == 0) & (search.chord.tries == 0)
        factor = jnp.maximum(factor, is_lost * eps**2 * site.extent / tree.max_abs(direction))
        # A step that was lost to rounding, or that showed nothing, has nothing to correct.
        is_guide = is_seen & (tree.max_abs(s) > 0)
        done = is_seen & (is_idle | (is_pure & (is_blocked | (is_long & ~is_overlong))))
        chord = Chord(
            s=s,
            y=y,
            energy=energy,
            diagonal_energy=diagonal_energy,
            fall=probed.fall,
            slope_from_end=-2 * probed.fall - tree.dot(probed.grad, probed.step),
            is_curved=is_long & (energy > rounding),
            is_flat=is_idle | (is_long & (jnp.abs(energy) <= rounding)),
            is_settled=done,
            tries=search.chord.tries + 1,
        )
        return _Search(
            direction=tree.scale(factor, tree.where(is_guide, s, direction)),
            leap=leap,
            factor=factor,
            chord=tree.where(is_seen, chord, search.chord._replace(tries=chord.tries)),
        )

    zero, no, nothing = (
        jnp.zeros_like(baseline.diagonal_energy),
        jnp.zeros((), bool),
        tree.zeros_like(direction),
    )
    unseen = Chord(nothing, nothing, zero, zero, zero, zero, no, no, ~wanted, count())
    return loops.while_loop(
        lambda search: ~search.chord.is_settled & (search.chord.tries < _MAX_TRIES),
        attempt,
        _Search(direction, zero + eps**-HALF, zero + 1, unseen),
    ).chord


def best_move(
    baseline: Baseline, chord: Chord, slope: Array, shown: Array, root_diagonal: Vector
) -> Move:
    """Where the curvature is unknown or negative, the move goes no further than the chord did.

    `shown` is the part of the slope's size that counts as evidence of one.
    """
    site, eps = baseline.site, baseline.site.eps
    floor = jnp.where(
        chord.is_curved, 0, jnp.maximum(jnp.abs(slope), eps**2 * chord.diagonal_energy)
    )
    is_modelled = chord.is_curved | chord.is_flat
    length = jnp.where(is_modelled, -slope / tree.nonzero(jnp.maximum(chord.energy, floor)), 1)
    gain = jnp.where(is_modelled, -length * (slope + 0.5 * length * chord.energy), chord.fall)

    errors = jax.tree.map(
        lambda s, response, root, x: jnp.abs(s) * jnp.maximum(response, root * jnp.abs(root * x)),
        chord.s,
        baseline.response,
        root_diagonal,
        site.x,
    )
    from_x = (gain <= baseline.noise_floor) & (jnp.abs(slope) <= 10 * eps * tree.total(errors))
    # A redundant direction shows a little slope or a little curvature by chance, but not both.
    bend = jnp.where(chord.is_flat, jnp.sqrt(chord.energy / chord.diagonal_energy) / eps, 1)
    from_sums = shown * jnp.fmax(bend, 1) <= eps * jnp.sqrt(chord.diagonal_energy * site.size)
    least = jnp.where(chord.is_curved, 0, NOISE * eps * site.size + 100 * baseline.noise_floor)
    least += jnp.where(is_modelled, 0, eps**2 * chord.diagonal_energy)
    is_taken = (gain > least) & ~(chord.is_flat & from_sums)
    return Move(
        length=jnp.where(is_taken, length, 0),
        gain=jnp.where(is_taken, gain, 0),
        is_real=is_taken & (~chord.is_curved | ~(from_x | from_sums)),
        is_sloping=~from_sums,
    )

"""A survey for many variables: preconditioned conjugate gradients on gradient differences."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._linalg import loops, tree
from ...._linalg.control import count
from ...._linalg.precision import FINE
from ...._linalg.tree import Vector
from .chord import Baseline, Survey, best_move, diagonal_energy_of, measure

_BALANCING_TURNS = 5
"""Each halves the error in the logarithm of a variable's scale."""
_ASIDE = 16
"""A step of this many rounding units changes the errors in a gradient."""
_DEEP, _DEEP_UNITS = 1e-4, 5000
"""A softness below the first, or below so many rounding units, shows a valley.

An unfinished survey may not have reached its floor.
"""
_DEEP_FOR_X = 1e-9
"""The same along x itself, which is soft in any smooth field too."""
_UNSEEN = 1e-3
"""The residual may hide about this much of the value, in the flattest direction that shows."""


class _Iterate(NamedTuple):
    residual: Vector
    s: Vector
    """The last chord, at unit energy."""
    y: Vector
    softness: Array
    survey: Survey
    goes_on: Array


def _balance(baseline: Baseline, wanted: Array) -> Vector:
    """Rough values of √Hⱼⱼ, by Ruiz's iteration on random steps."""
    site, x = baseline.site, baseline.site.x
    reach = site.eps**FINE
    even = jnp.sqrt(baseline.diagonal_energy + site.size) / tree.nonzero(site.extent)

    def estimate(step: Array, change: Array, otherwise: Array) -> Array:
        root = jnp.sqrt(jnp.abs(change)) * lax.rsqrt(jnp.abs(step))
        return jnp.where((root > 0) & (root < jnp.inf), root, otherwise)

    def improve(carry: tuple[Array, Vector, Vector]) -> tuple[Array, Vector, Vector]:
        turn, _, last = carry
        height = reach * jnp.maximum(tree.max_abs(tree.multiply(last, x)), site.size**0.5)
        step = jax.tree.map(
            lambda z, root: z * height / root, tree.scrambled_like(x, turn + 1), last
        )
        probed = site.look(site.inward(step))
        change = tree.subtract(probed.grad, site.grad)
        return turn + 1, last, site.shared(jax.tree.map(estimate, probed.step, change, last))

    first = jax.tree.map(lambda x, response: estimate(x, response, even), x, baseline.response)
    first = site.shared(first)
    _, before, last = loops.while_loop(
        lambda carry: wanted & (carry[0] < _BALANCING_TURNS), improve, (count(), first, first)
    )
    # By chance a row's terms may cancel once, but hardly twice.
    return jax.tree.map(jnp.maximum, before, last)


def _resampled_grad(baseline: Baseline, root_diagonal: Vector, wanted: Array) -> Vector:
    """The gradient with other rounding errors: the mean of two, just either side of x."""
    site, x = baseline.site, baseline.site.x
    height = _ASIDE * site.eps * jnp.sqrt(baseline.diagonal_energy / tree.size(x) + site.size)
    step = jax.tree.map(lambda z, root: z * height / root, tree.scrambled_like(x, 1), root_diagonal)

    def add(carry: tuple[Array, Vector, Vector]) -> tuple[Array, Vector, Vector]:
        turn, step, mean = carry
        probed = site.look(step)
        mean = tree.add_scaled(mean, 0.5, tree.subtract(probed.grad, site.grad))
        return turn + 1, tree.scale(-1, probed.step), mean

    first = (count(), tree.mask(site.is_free, step), site.reduced_grad)
    return loops.while_loop(lambda carry: wanted & (carry[0] < 2), add, first)[2]


def krylov(baseline: Baseline, budget: Array, wanted: Array) -> Survey:
    """It ends once the residual is too small to hide a valley, or after `budget` evaluations."""
    site, eps = baseline.site, baseline.site.eps
    root_diagonal = _balance(baseline, wanted)
    grad = site.reduced_grad
    is_open = jax.tree.map(lambda free, g: free | (g != 0), site.is_free, grad)

    def is_unfinished(residual: Vector) -> Array:
        scaled = jax.tree.map(jnp.divide, residual, root_diagonal)
        # One stiff variable makes `signal` large, and must not excuse the gradient of another.
        excess = jax.tree.map(
            lambda r, scaled, root, response, x: jnp.where(
                jnp.abs(r) > 100 * eps * jnp.maximum(response, root * jnp.abs(root * x)), scaled, 0
            ),
            residual,
            scaled,
            root_diagonal,
            baseline.response,
            site.x,
        )
        hides_valley = tree.dot(scaled, scaled) > _UNSEEN * eps**2 * baseline.scale
        return hides_valley | (
            tree.dot(excess, excess) > eps * site.size + 1e-4 * baseline.noise_floor
        )

    searches = wanted & is_unfinished(grad)
    resampled = _resampled_grad(baseline, root_diagonal, searches)

    def iterate(last: _Iterate) -> _Iterate:
        def conjugate(s: Vector, y: Vector) -> tuple[Vector, Vector, Array]:
            overlap = tree.dot(last.s, y)
            return *tree.add_scaled((s, y), -overlap, (last.s, last.y)), overlap**2

        scaled, _ = tree.normalize(jax.tree.map(jnp.divide, last.residual, root_diagonal))
        direction = jax.tree.map(jnp.divide, scaled, root_diagonal)
        direction = tree.add_scaled(direction, -tree.dot(last.y, direction), last.s)
        length = (
            jnp.sqrt(baseline.aim / diagonal_energy_of(direction, root_diagonal)) / last.softness
        )
        chord = measure(
            baseline, tree.scale(length, direction), root_diagonal, conjugate, last.goes_on
        )
        slope = tree.dot(last.residual, chord.s)
        # The direction may follow the gradient's own rounding error, which then seems a slope.
        shown = jnp.minimum(jnp.abs(slope), jnp.abs(chord.slope_from_end))
        move = best_move(baseline, chord, slope, shown, root_diagonal)
        residual = tree.mask(is_open, tree.add_scaled(last.residual, move.length, chord.y))
        weight = jnp.where(chord.is_curved, lax.rsqrt(chord.energy), 0)
        # In a null space the iteration ends up among ever softer directions, none of which slopes.
        # In a large one the errors of many entries add up to a slope, but not to the same twice.
        noise = eps * jnp.sqrt(chord.diagonal_energy * site.size)
        is_chance = jnp.abs(tree.dot(resampled, chord.s)) <= 0.5 * noise
        is_chance &= jnp.abs(slope) <= tree.size(grad) ** 0.5 * noise
        is_chance &= ~baseline.is_in_valley
        counted = chord._replace(is_curved=chord.is_curved & move.is_sloping & ~is_chance)
        return _Iterate(
            residual=residual,
            s=tree.scale(weight, chord.s),
            y=tree.scale(weight, chord.y),
            softness=jnp.sqrt(chord.energy / chord.diagonal_energy),
            survey=last.survey.extended(counted, move, eps),
            goes_on=chord.is_curved & is_unfinished(residual),
        )

    nothing = tree.zeros_like(grad)
    evaluations = count(wanted) * _BALANCING_TURNS + count(searches) * 2
    survey = Survey.start(root_diagonal)._replace(evaluations=evaluations)
    last = loops.while_loop(
        lambda last: last.goes_on & (last.survey.evaluations < budget),
        iterate,
        _Iterate(grad, nothing, nothing, survey.softest, survey, searches),
    )
    is_deep = last.survey.softest < max(_DEEP, _DEEP_UNITS * eps)
    is_deep |= baseline.scale < _DEEP_FOR_X**2 * baseline.diagonal_energy
    is_lost = is_deep & is_unfinished(last.residual)
    return last.survey._replace(softest=jnp.where(is_lost, 0, last.survey.softest))

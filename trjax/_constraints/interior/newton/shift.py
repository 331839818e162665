"""The trust region: a λ that makes the system definite and keeps the tangential step inside.

Where the tangential step vanishes although λ can't, the point is a saddle. That is Moré and
Sorensen's hard case, and inverse iteration finds the way off it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._linalg import loops, tree
from ...._linalg.control import count
from ...._linalg.precision import COARSE
from ...optimality import Errors
from ..iterate import POLISH, Run
from .model import Model
from .system import Factored

_MAX_FACTORS = 60
_FIRST_SHIFT = 1e-4
"""The first λ to try, beside the largest curvature."""
_EASED, _RAISED = 1 / 3, 8
"""Factors on λ: from the last model's, and after a factorisation that fails. These are IPOPT's."""
_INSIDE, _AIM = 0.75, 0.5
"""The parts of the radius that the tangential step may take, and that a new λ aims at."""
_STILL = 1e-3
"""A step this short beside x may be the end at a saddle."""
_INVERSE_ITERATIONS = 12


class Shifted(NamedTuple):
    """The factor with its λ, and what the search for that has shown."""

    factored: Factored
    is_definite: Array
    concavity: Array
    """The first λ that made the system definite, beside the largest curvature."""
    is_convex: Array
    """Whether that is too slight to tell from the error in x."""
    way_out: Array
    """A direction of negative curvature with a max norm of 1, or zero."""
    curvature: Array
    """vᵀ(W + Σ)v along it."""
    factors: Array


class _Search(NamedTuple):
    shifted: Shifted
    shift: Array
    goes_on: Array


def slight(errors: Errors, eps: float) -> Array:
    """The `concavity` that these errors may explain. Unknown ones explain none."""
    return jnp.clip(
        jnp.where(errors.relative < jnp.inf, 10 * errors.relative, 0), eps**COARSE, 0.01
    )


def find_shift(model: Model, run: Run, tangential: tuple[Array, Array], wanted: Array) -> Shifted:
    """`tangential` is the right-hand side of a step that leaves the violation as it is."""
    system, radius = model.system, run.region.radius / run.units.length
    scale = jnp.maximum(system.curvature, tree.max_abs(system.peaks))
    doubt = slight(run.iterate.errors, model.program.eps) * scale
    is_polish, is_still = run.phase == POLISH, run.region.last_length <= _STILL

    def advance(search: _Search) -> _Search:
        shift, last = search.shift, search.shifted
        factored = system.factor(shift)
        is_definite = system.form.is_definite(factored.values)
        needed = jnp.where(last.is_definite, last.concavity * scale, shift)
        is_convex = is_definite & (needed <= doubt)
        looks = is_definite & ~is_polish & (run.region.was_binding | (shift > 0))
        seeks = is_still & ~is_convex
        length, rayleigh, way_out, bending = _probe(model, factored, tangential, looks, seeks)
        is_long = looks & (length > _INSIDE * radius)
        longer = shift + (length / (_AIM * radius) - 1) * rayleigh

        first = jnp.where(run.region.shift > 0, _EASED * run.region.shift, _FIRST_SHIFT * scale)
        # Near a saddle, inverse iteration needs a λ that is close to the least.
        first = jnp.where(is_still, jnp.minimum(first, doubt), first)
        growth = jnp.where(is_still, 2, _RAISED)
        raised = jnp.where(shift > 0, growth * shift, jnp.where(is_polish, doubt, first))
        goes_on = jnp.where(is_definite, is_long & (longer > shift), ~is_polish | (shift == 0))
        shifted = Shifted(
            factored, is_definite, needed / scale, is_convex, way_out, bending, last.factors + 1
        )
        goes_on &= shifted.factors < _MAX_FACTORS
        return _Search(shifted, jnp.where(is_definite, longer, raised), goes_on)

    zero, no = jnp.zeros_like(scale), jnp.zeros((), bool)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(system.factor, zero))
    first = Shifted(blank, no, zero, no, jnp.zeros_like(model.grad), zero, count())
    return loops.while_loop(lambda s: s.goes_on, advance, _Search(first, zero, wanted)).shifted


def _probe(
    model: Model, factored: Factored, tangential: tuple[Array, Array], looks: Array, seeks: Array
) -> tuple[Array, Array, Array, Array]:
    """The tangential step's length and Rayleigh quotient; a way off a saddle and its curvature.

    One loop does both jobs, so that the solve is compiled once.
    """
    (a, b), system = tangential, model.system
    pull = system.jacobian.rmv(system.stiffness(factored) * b)
    still = _STILL * jnp.maximum(tree.max_abs(model.sizes), 1)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, v, length, rayleigh, _ = carry
        given = jnp.where(k == 0, a, jnp.where(k == 1, tree.scrambled_like(a), v))
        v, _ = system.solve_penalised(factored, given, (k == 0) * b)
        rhs = system.is_free * given + (k == 0) * pull
        size = tree.nonzero(tree.max_abs(v))
        v /= size
        quotient = tree.dot(v, rhs) / (size * tree.nonzero(tree.dot(v, v)))
        length = jnp.where(k == 0, size * jnp.any(v != 0), length)
        return k + 1, v, length, jnp.where(k == 0, quotient, rayleigh), quotient

    def goes_on(carry: tuple[Array, ...]) -> Array:
        k, _, length = carry[:3]
        return looks & ((k == 0) | (seeks & (length <= still) & (k <= _INVERSE_ITERATIONS)))

    zero = jnp.zeros_like(factored.shift)
    first = (count(), jnp.zeros_like(a), zero, zero, zero)
    k, v, length, rayleigh, quotient = loops.while_loop(goes_on, advance, first)
    is_found = (k > 1) & (quotient < 0.9 * factored.shift)
    curvature = (quotient - factored.shift) * tree.dot(v, v)
    return length, rayleigh, jnp.where(is_found, v, 0), jnp.where(is_found, curvature, 0)

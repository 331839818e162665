"""The trust region: a λ that makes the system definite and keeps the tangential step inside.

Where the tangential step vanishes although λ can't, the point is a saddle. That is Moré and
Sorensen's hard case, and inverse iteration finds the way off it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import loops, tree
from ..._linalg.control import count
from .iterate import LANDING, Course, Errors
from .model import Model
from .system import Factored

_MAX_FACTORS = 60
_FIRST_SHIFT = 1e-4
_EASED, _RAISED, _FIRST_RAISED, _BRACKETED = 1 / 3, 8, 30, 2
"""Factors on λ: from the last model's; after a failure; with no last one; and near a saddle."""
_INSIDE, _AIM = 0.75, 0.5
"""The parts of the radius that the tangential step may take, and that a new λ aims at."""
_STILL = 1e-3
"""A step this short beside x may be the end at a saddle."""
_INVERSE_ITERATIONS = 12


class Region(NamedTuple):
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
    region: Region
    shift: Array
    goes_on: Array


def slight(errors: Errors, eps: float) -> Array:
    """The `concavity` that these errors may explain. Unknown ones explain none."""
    return jnp.clip(jnp.where(errors.relative < jnp.inf, 10 * errors.relative, 0), eps**0.4, 0.01)


def fit_region(
    model: Model, course: Course, tangential: tuple[Array, Array], radius: Array, wanted: Array
) -> Region:
    """`tangential` is the right-hand side of a step that leaves the violation as it is."""
    system = model.system
    scale = jnp.maximum(system.curvature, tree.max_abs(system.peaks))
    doubt = slight(model.point.local.errors, model.program.eps) * scale
    is_landing, is_still = course.phase == LANDING, course.length <= _STILL

    def advance(search: _Search) -> _Search:
        shift, last = search.shift, search.region
        factored = system.factor(shift)
        is_definite = system.form.is_definite(factored.values)
        needed = jnp.where(last.is_definite, last.concavity * scale, shift)
        is_convex = is_definite & (needed <= doubt)
        looks = is_definite & ~is_landing & (course.is_confined | (shift > 0))
        seeks = is_still & ~is_convex
        length, stiffness, way_out, bending = _probe(model, factored, tangential, looks, seeks)
        is_long = looks & (length > _INSIDE * radius)
        longer = shift + (length / (_AIM * radius) - 1) * stiffness

        is_known = course.shift > 0
        first = jnp.where(is_known, _EASED * course.shift, _FIRST_SHIFT * scale)
        first = jnp.where(is_still, jnp.minimum(first, doubt), first)
        growth = jnp.where(is_still, _BRACKETED, jnp.where(is_known, _RAISED, _FIRST_RAISED))
        raised = jnp.where(shift > 0, growth * shift, jnp.where(is_landing, doubt, first))
        goes_on = jnp.where(is_definite, is_long & (longer > shift), ~is_landing | (shift == 0))
        region = Region(
            factored, is_definite, needed / scale, is_convex, way_out, bending, last.factors + 1
        )
        goes_on &= region.factors < _MAX_FACTORS
        return _Search(region, jnp.where(is_definite, longer, raised), goes_on)

    zero, no = jnp.zeros_like(scale), jnp.zeros((), bool)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(system.factor, zero))
    first = Region(blank, no, zero, no, jnp.zeros_like(model.grad), zero, count())
    return loops.while_loop(lambda s: s.goes_on, advance, _Search(first, zero, wanted)).region


def _probe(
    model: Model, factored: Factored, tangential: tuple[Array, Array], looks: Array, seeks: Array
) -> tuple[Array, Array, Array, Array]:
    """The tangential step's length and Rayleigh quotient; a way off a saddle and its curvature.

    One loop does both jobs, so that the solve is compiled once.
    """
    (a, b), system = tangential, model.system
    pull = system.jacobian.transposed().mv(system.stiffness(factored) * b)
    still = _STILL * jnp.maximum(tree.max_abs(model.sizes.x), 1)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, v, length, stiffness, _ = carry
        given = jnp.where(k == 0, a, jnp.where(k == 1, tree.scrambled_like(a), v))
        v, _ = system.solve_penalised(factored, given, (k == 0) * b)
        rhs = system.is_free * given + (k == 0) * pull
        size = tree.nonzero(tree.max_abs(v))
        v /= size
        quotient = tree.dot(v, rhs) / (size * tree.nonzero(tree.dot(v, v)))
        length = jnp.where(k == 0, size * jnp.any(v != 0), length)
        return k + 1, v, length, jnp.where(k == 0, quotient, stiffness), quotient

    def goes_on(carry: tuple[Array, ...]) -> Array:
        k, _, length = carry[:3]
        return looks & ((k == 0) | (seeks & (length <= still) & (k <= _INVERSE_ITERATIONS)))

    zero = jnp.zeros_like(factored.shift)
    first = (count(), jnp.zeros_like(a), zero, zero, zero)
    k, v, length, stiffness, quotient = loops.while_loop(goes_on, advance, first)
    is_found = (k > 1) & (quotient < 0.9 * factored.shift)
    curvature = (quotient - factored.shift) * tree.dot(v, v)
    return length, stiffness, jnp.where(is_found, v, 0), jnp.where(is_found, curvature, 0)

"""Moré and Sorensen's iteration on a sparse factor, as a step of a minimisation needs it.

Each shift σ costs a factorisation of H + σI, and a failed one raises σ. It departs from the paper
so that one factorisation is usually enough. In place of Newton's update of σ, the step is the best
one in a subspace that solves with the factor build, and its multiplier is the next σ. Inverse
iteration adds the eigenvector of the hard case. The subspace sees H through true products, so it
also makes up for what the factor lacks: digits, dense rows, or entries that the pattern has missed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import loops, tree
from ..._linalg.cholesky.analysis import AnyFactor
from ..._linalg.control import count
from ..._linalg.precision import FINE, HALF, ROUGH
from ..._linalg.secular.decisions import zero_shift
from .subspace import Subspace

_NEAR = 4
"""A factor serves the multipliers within this ratio of its shift."""
_ON_BOUNDARY, _INSIDE = 0.05, 1e-3
"""The parts of the model's fall that a step may leave."""
_PATIENCE = 4
"""So many solves cost about as much as a new factor."""
_FLAT = 1e-13
"""Beside the diagonal, the least curvature of a fit whose gradient is all rounding error."""
_MAX_SOLVES, _MAX_FACTORS = 100, 20


class Scaled(NamedTuple):
    """The subproblem on flat vectors, in units where neither H nor g is larger than about 1."""

    product: Callable[[Array], Array]
    diagonal: Array
    factor: Callable[[Array], AnyFactor]
    grad: Array
    radius: Array
    pull: Array
    """‖g‖/radius."""
    braking: Array | None = None
    """For a fit alone: the least multiplier, once the step has met the boundary."""
    height: Array | None = None
    """And its value."""


class Search(NamedTuple):
    subspace: Subspace
    eigenvector: Array
    shift: Array
    damping: Array | None
    """The least multiplier of a convex model."""
    lower: Array
    """No smaller shift makes the matrix definite."""
    upper: Array
    """The last that did."""
    failures: Array
    factors: Array
    products: Array
    is_solved: Array
    is_open: Array


class _Turn(NamedTuple):
    search: Search
    bound: Array
    """No point of the region has a lower value."""
    floor: Array
    """Rounding must not turn a flat direction into one that leads to the boundary."""
    is_rough: Array
    """Whether true products have shown that the factor is of another matrix."""
    number: Array
    goes_on: Array


def search_shifts(
    problem: Scaled, guess: Array, lower: Array, damping: Array | None, wanted: Array
) -> Search:
    def try_shift(search: Search) -> Search:
        factor = problem.factor(search.shift)
        is_definite = factor.is_definite()
        search = _improve(search._replace(factors=search.factors + 1), problem, factor, is_definite)
        changes = {"shift": _next_shift(search), "upper": search.shift, "failures": count()}
        search = tree.where(is_definite, search._replace(**changes), _retreat(search, problem))
        return search._replace(is_open=search.is_open & (search.factors < _MAX_FACTORS))

    start = Search(
        subspace=Subspace.empty(problem.grad),
        eigenvector=tree.scrambled_like(problem.grad if damping is None else problem.grad[:0]),
        shift=jnp.fmax(jnp.fmax(guess, 2 * lower), zero_shift(tree.eps(lower))),
        damping=damping,
        lower=lower,
        upper=jnp.full_like(lower, jnp.inf),
        failures=count(),
        factors=count(),
        products=count(),
        is_solved=~wanted,
        is_open=wanted,
    )
    return loops.while_loop(lambda search: search.is_open, try_shift, start)


def _retreat(search: Search, problem: Scaled) -> Search:
    """After a failed factorisation. Each failure in a row is answered more boldly."""
    shift, failures, eps = search.shift, search.failures + 1, tree.eps(search.shift)
    is_convex = search.damping is not None
    bolder = shift * _NEAR ** failures.astype(shift.dtype)
    if is_convex:  # It fails only by rounding, and nothing is gained by locating that.
        bolder = jnp.maximum(bolder, 10 * eps)
    else:
        bolder = jnp.where(shift > zero_shift(eps), bolder, jnp.clip(problem.pull, eps**HALF, 1e-3))
        bolder = jnp.minimum(bolder, jnp.sqrt(shift) * jnp.sqrt(search.upper))
    return search._replace(shift=bolder, lower=bolder if is_convex else shift, failures=failures)


def _next_shift(search: Search) -> Array:
    if search.damping is None:
        least = jnp.sqrt(search.lower) * jnp.sqrt(search.shift)
    else:
        least = jnp.maximum(search.lower, search.damping)
    return jnp.maximum(jnp.maximum(search.subspace.multiplier, least), zero_shift(tree.eps(least)))


def _improve(search: Search, problem: Scaled, factor: AnyFactor, wanted: Array) -> Search:
    """Solve with one factor until the step is good enough, or calls for another shift."""
    shift, is_convex = search.shift, search.damping is not None
    eps = tree.eps(shift)

    def turn(last: _Turn) -> _Turn:
        search, old, is_first = last.search, last.search.subspace, last.number == 0
        rhs, is_residual = jnp.where(is_first, problem.grad, old.residual), ~is_first
        if not is_convex:  # If H + λI is known to be indefinite, the subspace lacks an eigenvector.
            chases = is_residual & (old.multiplier < search.lower) & ~last.is_rough
            rhs, is_residual = jnp.where(chases, search.eigenvector, rhs), is_residual & ~chases
        solution = factor.solve(rhs)
        shrink = lax.rsqrt(tree.nonzero(tree.dot(solution, solution)))
        direction = shrink * solution
        if not is_convex:
            eigenvector = jnp.where(is_first | is_residual, search.eigenvector, direction)
            search = search._replace(eigenvector=eigenvector)
        energy, floor = tree.dot(rhs, solution), last.floor
        if problem.height is not None:
            # A symmetry's slope is rounding error, which the factor turns into eps × the value.
            floor = jnp.where(is_first, _FLAT * jnp.fmin(eps * problem.height / energy, 1), floor)
        new, is_new = old.extended(
            direction, lambda v: problem.product(v) + floor * problem.diagonal * v
        )
        miss = new.image_of(direction) + shift * direction - shrink * rhs
        is_rough = last.is_rough | (tree.dot(miss, miss) > eps ** (2 * FINE))
        new = new.minimised(problem.grad, problem.radius, search.damping)
        search = search._replace(subspace=new, products=search.products + 1)

        bound = jnp.where(is_first, -0.5 * (energy + shift * problem.radius**2), last.bound)
        is_optimal = new.on_boundary & (new.value <= (1 - _ON_BOUNDARY) * bound) & ~is_rough
        energy = jnp.where(is_residual, energy, jnp.inf)
        is_level = _is_level(new, energy, shift, is_rough, problem.height)
        is_level |= ~is_new & ~is_first
        brakes = jnp.zeros((), bool)
        if search.damping is not None and problem.braking is not None:
            brakes = new.on_boundary & (search.damping < problem.braking)
            search = search._replace(damping=jnp.where(brakes, problem.braking, search.damping))
        ratio, is_past_pole = _next_shift(search) / shift, new.multiplier >= search.lower
        # Only a factor shows that H + λI has no negative curvature outside the subspace.
        is_safe = is_convex | is_rough | ((ratio * _NEAR >= 1) & is_past_pole)
        is_solved = (is_optimal | (is_level & is_safe)) & ~brakes
        is_far = (ratio > _NEAR) | ((ratio * _NEAR < 1) & ~is_rough) | ~is_safe
        number = last.number + 1
        moves_on = brakes | (is_far & ((number >= _PATIENCE) | (is_level & is_past_pole)))
        search = search._replace(is_solved=is_solved, is_open=~is_solved & moves_on)
        has_turns = number < jnp.where(is_rough, len(rhs), 0) + _MAX_SOLVES
        return _Turn(search, bound, floor, is_rough, number, ~is_solved & ~moves_on & has_turns)

    start = _Turn(
        search,
        jnp.zeros_like(shift),
        jnp.full_like(shift, 4 * eps),
        jnp.zeros((), bool),
        count(),
        wanted,
    )
    return loops.while_loop(lambda last: last.goes_on, turn, start).search


def _is_level(
    found: Subspace, energy: Array, shift: Array, is_rough: Array, height: Array | None
) -> Array:
    """`energy` is rᵀ(H + σI)⁻¹r for the residual r of the step before."""
    # The factor is stiffer than H + λI by up to this ratio, as far as the subspace knows.
    excess = jnp.fmax((shift + found.softest) / (found.multiplier + found.softest), 1)
    share, fall = jnp.where(found.on_boundary, _ON_BOUNDARY, _INSIDE), jnp.abs(found.value)
    if height is not None:  # What stiff residuals leave of the value may be all that matters.
        left = jnp.maximum(height - fall, tree.eps(fall) ** ROUGH * fall)
        fall = jnp.where(found.on_boundary, fall, jnp.minimum(fall, left))
    work = jnp.sqrt(tree.dot(found.residual, found.residual)) * found.length
    is_small = (
        jnp.where(is_rough, work, 0.5 * energy * excess) <= jnp.where(is_rough, 0.1, share) * fall
    )
    return is_small | (work <= _INSIDE**2 * fall)

"""A penalty step from sparse factors of the extended system."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import tree
from ..._linalg.secular.decisions import Bracket, Tolerances
from ..._linalg.secular.factored import Search, run_search
from ..._linalg.secular.quadratics import run_quadratics
from ..._operators.sparse_penalty import ExtendedFactor, SparsePenalised
from ..._results.status import Status, first_status
from ..base import Candidate
from ..certificate.bound import value_tolerance
from ..steps import from_secular


def solve_sparse(
    penalty: SparsePenalised, grad: Array, radius: Array, tolerances: Tolerances, as_published: bool
) -> Candidate:
    direction, slope = tree.normalize(penalty.whole_gradient(grad))
    soft_norm = penalty.soft_norm()
    unit = jnp.where(soft_norm > 0, soft_norm, tree.nonzero(tree.norm(grad) / radius))
    scaled, grad = penalty.in_units(unit, radius), grad / radius / unit
    pull, one = slope / radius / unit, jnp.ones_like(unit)

    def step_of(factor: ExtendedFactor) -> Array:
        return factor.solve_both(-grad, -scaled.residual)[0] / tree.nonzero(pull)

    start = Search.start(Bracket(1.01 * one, -one, pull + 2), tree.scrambled_like(grad))
    if as_published:
        found = run_quadratics(start, scaled, (direction, pull), tolerances, step_of)
    else:
        found = run_search(start, scaled, direction, pull, tolerances, step_of)
    p = found.p * jnp.where(found.on_boundary, 1 / tree.norm(found.p), pull)
    value, is_proven = _judged(scaled, grad, p, found.multiplier, tolerances.easy)
    found = found._replace(multiplier=unit * found.multiplier)
    step = from_secular(found, radius * p, radius * (unit * radius * value), radius * tree.norm(p))
    is_unproven = (step.status == int(Status.CONVERGED)) & ~is_proven
    return step._replace(status=first_status((is_unproven, Status.STALLED), otherwise=step.status))


def _judged(
    penalty: SparsePenalised, grad: Array, p: Array, multiplier: Array, rtol: tree.Scalar
) -> tuple[Array, Array]:
    """The value on the unit ball, and whether it is the least to within the tolerance.

    Either the residual and the factors' rounding can gain little even over the whole ball, or
    H + λI stays definite without that rounding, and its factor bounds the gain.
    """
    eps, c, mu = tree.eps(p), penalty.residual, penalty.mu
    blur = 4 * eps * (multiplier + penalty.diagonal[0])

    def correction(shift: Array) -> tuple[Array, Array, Array]:
        factor = penalty.factor(shift)
        return factor.is_definite(), *factor.correction(grad, p, multiplier)

    safe = 2 * (multiplier + 1)
    (_, has_margin), (nudge, newton), (r, _) = lax.map(
        correction, jnp.stack([safe, multiplier - blur])
    )
    sizes = jax.tree.map(jnp.abs, penalty)
    # Along a stiff row, Jp cancels c to below its own rounding.
    is_pinned = jnp.abs(c) + mu * jnp.abs(r) < sizes.push(jnp.abs(p))
    moved = jnp.where(is_pinned, mu * r - c, penalty.push(p))
    value = tree.dot(p, grad + 0.5 * penalty.bend(p)) + tree.dot(moved / mu, c + 0.5 * moved)

    allowed = value_tolerance(p, None) + 4 * rtol
    noise = eps * tree.dot(jnp.abs(r), sizes.push(jnp.abs(p)))
    is_slight = 3 * safe * tree.norm(nudge) + blur + noise <= allowed * jnp.abs(value)
    gain = jnp.abs(tree.dot(newton, penalty.bend(newton) + multiplier * newton)) + noise
    is_close = (gain <= allowed * jnp.abs(value)) & (tree.norm(nudge) <= allowed * tree.norm(p))
    is_level = (tree.max_abs(p) == 0) & (tree.max_abs(nudge) == 0)
    return value, is_slight | is_level | (has_margin & is_close)

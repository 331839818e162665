"""Gershgorin's discs as the certificate of a sparse step, which then needs no factorisation."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import tree
from ..._linalg.control import when
from ..._linalg.krylov.conjugate_gradients import conjugate_gradients
from ..._linalg.precision import HALF
from ..._linalg.sparse.indexing import take
from ..._linalg.sparse.products import product_with
from ..._operators.sparse import Sparse
from ..._results.status import Status
from ..base import Candidate, Subproblem
from ..certificate.bound import value_tolerance

_RESIDUAL = 0.5
"""Any residual below 1 leaves every entry of Cw positive."""


def is_certain(step: Candidate, problem: Subproblem, radius: Array, effort: Array | None) -> Array:
    """If H + λI ⪰ μI, a residual r leaves at most ‖r‖²/2μ to gain.

    Where the plain discs give no such μ, up to `effort` products seek a scaling whose discs do.
    """
    hessian, grad, _ = problem
    assert isinstance(hessian, Sparse)
    (centres, radii), eps = hessian.discs(), tree.eps(grad)
    size = jnp.max(jnp.abs(centres) + radii) + step.multiplier
    p, length = tree.normalize(step.p)
    force = tree.add_scaled(hessian.mv(p), 1 / length, grad)
    error = tree.norm(tree.add_scaled(force, step.multiplier, p))
    allowed = value_tolerance(grad, None) * (-step.value / length) / length
    is_complementary = (step.multiplier == 0) | (step.on_boundary & (step.multiplier > 0))
    is_candidate = (step.status == int(Status.CONVERGED)) & is_complementary & (allowed < jnp.inf)

    def suffices(edge: Array) -> Array:
        noise = eps**HALF * size
        return (edge > 2 * noise) & ((error / (edge - noise)) * error <= allowed)

    is_shown = suffices(jnp.min(centres - radii) + step.multiplier)
    if effort is None:
        return is_candidate & is_shown
    return is_candidate & when(
        is_candidate & ~is_shown,
        lambda _: suffices(size * _scaled_edge(hessian, step.multiplier, size, effort)),
        is_shown,
    )


def _scaled_edge(hessian: Sparse, shift: Array, unit: Array, effort: Array) -> Array:
    """A lower bound on the eigenvalues of A = (H + shift·I)/unit, from the discs of W⁻¹AW.

    Let C have A's diagonal, and minus the sizes of its other entries. For any weights w > 0 the
    discs end at (Cw)ᵢ/wᵢ. If C is definite, w = C⁻¹1 makes them all positive. And C has the
    eigenvalues of A wherever signs can be moved into the variables, as for a Laplacian or a chain.
    """
    pattern = hessian.pattern
    below = np.flatnonzero(pattern.rows != pattern.columns)
    ends = pattern.rows[below], pattern.columns[below]
    sizes = jnp.tile(jnp.abs(take(hessian.entries, below)) / unit, 2)
    others = product_with(sizes, np.concatenate(ends), np.concatenate(ends[::-1]), pattern.size)
    diagonal = (take(hessian.entries, pattern.diagonal) + shift) / unit

    def product(w: Array) -> Array:
        return diagonal * w - others(w)

    ones = jnp.ones_like(diagonal)
    weights = conjugate_gradients(product, ones, atol=_RESIDUAL, max_steps=effort).solution
    edges = product(weights) / weights
    return jnp.where(jnp.all((weights > 0) & (edges > 0)), jnp.min(edges), 0)

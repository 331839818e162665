"""A certificate for a low-rank step from k × k matrices, where H + λI is clearly definite.

It spares the orthonormal factors of the general certificate, which cost more than the step.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import dense, lapack, tree
from ..._linalg.precision import ROUGH, TIGHT
from ..._linalg.tree import Vector
from ..._operators.low_rank import Compact
from ..._results.status import Status
from ..base import Candidate


def is_clearly_solved(step: Candidate, hessian: Compact, grad: Vector, radius: Array) -> Array:
    """Whether the step solves (H + λI)p = −g to working precision, in the norm of D + λI."""
    eps, (p, length) = tree.eps(grad), tree.normalize(step.p)
    stiffness = jax.tree.map(lambda d: d + step.multiplier, hessian.diagonal_like(grad))
    roots = jax.tree.map(jnp.sqrt, stiffness)
    if hessian.gram is None:
        gram = hessian.weighted_gram(jax.tree.map(jnp.reciprocal, stiffness))
    else:
        gram = hessian.gram / (hessian.diagonal + step.multiplier)
    margin, strength = _margin(gram, hessian.weights, tree.size(grad))
    residual = tree.add_scaled(tree.add_scaled(hessian.mv(p), 1 / length, grad), step.multiplier, p)
    error = _unscaled_norm(jax.tree.map(jnp.divide, residual, roots))
    size = _unscaled_norm(tree.multiply(roots, p))
    # Within these limits no square that matters has left the range.
    is_close = (error <= 10 * eps**TIGHT * margin * size) & (size > 1e-9) & (size < 1e18)
    slack = 1 - length / radius
    is_placed = (slack > -10 * eps**TIGHT) & ((step.multiplier == 0) | (slack < 10 * eps**TIGHT))
    is_definite = (margin > eps**ROUGH * (1 + strength)) & (step.multiplier >= 0)
    return (step.status == int(Status.CONVERGED)) & is_definite & is_close & is_placed


def _unscaled_norm(v: Vector) -> Array:
    return jnp.sqrt(tree.dot(v, v))


def _margin(gram: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """A lower bound on the eigenvalues of I + G^½EG^½, and the size of E for unit factors."""
    lengths = tree.nonzero(jnp.sqrt(jnp.diagonal(gram)))
    directions, squares = lapack.eigh(dense.scale_both_sides(gram, 1 / lengths))
    root = directions * jnp.sqrt(jnp.maximum(squares, 0))[None, :]
    weights = dense.scale_both_sides(weights, lengths)
    least = lapack.eigvalsh(dense.matmul(root.T, dense.matmul(weights, root)))[0]
    blur = len(gram) * (10 + size**0.25) * tree.eps(gram)
    # The error in G^½, which is at most the root of that in G.
    error = blur * lax.rsqrt(jnp.maximum(squares[0] - blur, blur))
    strength = tree.norm(weights)
    return 1 + jnp.minimum(least, 0) - 3 * len(gram) ** 0.5 * error * strength, strength

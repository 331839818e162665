"""Positive definite approximations M of H + σI, whose inverses are cheap to apply."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg import loops, tree
from .._linalg.control import count
from .._linalg.precision import TIGHT
from .._linalg.sparse.band import BandMatrix
from .._linalg.sparse.pattern import Pattern, as_pattern
from .._linalg.sparse.recovery import recover
from .._linalg.sparse.scattered import SparseMatrix
from .._linalg.tree import Vector
from .._operators.base import AbstractOperator

Inverse = Callable[[Vector], Vector]

_LEAST_SHIFT = 1e-3


class AbstractPreconditioner(eqx.Module):
    @abc.abstractmethod
    def gather(self, hessian: AbstractOperator, like: Vector) -> tuple[Any, int]:
        """What M needs to know of H, and the number of products that it took to find out."""

    @abc.abstractmethod
    def inverse(self, gathered: Any, shift: tree.Scalar) -> Inverse:
        """v ↦ M⁻¹v for M ≈ H + shift·I."""


class Fixed(AbstractPreconditioner):
    """A user's function v ↦ M⁻¹v."""

    function: Inverse

    def gather(self, hessian: AbstractOperator, like: Vector) -> tuple[None, int]:
        return None, 0

    def inverse(self, gathered: None, shift: tree.Scalar) -> Inverse:
        return self.function


class DiagonalPreconditioner(AbstractPreconditioner):
    """M is the size of the Hessian's diagonal.

    By default the diagonal is exact. A matrix or a `LowRank` shows it directly, a known pattern
    gives it from a few products, and otherwise it takes n products.

    Args:
        values: A diagonal to use instead, as a scalar or a prefix of the variables' tree.
        probes: Estimate the diagonal from this many products with random signs (Bekas, Kokiopoulou
            and Saad, 2007). No entry is taken to be smaller than its standard error.
        sparsity: The Hessian's pattern; see `IncompleteCholesky`.
        bandwidth: Or its bandwidth.
    """

    values: Any
    probes: int | None
    pattern: Pattern | None

    def __init__(
        self,
        values: Any = None,
        *,
        probes: int | None = None,
        sparsity: Any = None,
        bandwidth: int | None = None,
    ) -> None:
        if probes is not None and (values is not None or not isinstance(probes, int) or probes < 2):
            raise ValueError("`probes` must be a Python int of at least 2, given without `values`.")
        self.values, self.probes, self.pattern = values, probes, as_pattern(sparsity, bandwidth)
        if self.pattern is not None and (values is not None or probes is not None):
            raise ValueError("Give only one of `values`, `probes`, `sparsity` and `bandwidth`.")

    def gather(self, hessian: AbstractOperator, like: Vector) -> tuple[tuple[Vector, Vector], int]:
        certain = tree.zeros_like(like)
        if self.values is not None:
            return (self.values, certain), 0
        if self.probes is not None:
            return _estimate_diagonal(hessian, like, self.probes), self.probes
        if self.pattern is not None:
            matrix, products = recover(hessian.mv, like, self.pattern)
            return (tree.unflatten(matrix.diagonal(), like), certain), products
        diagonal, products = hessian.main_diagonal(like)
        return (diagonal, certain), products

    def inverse(self, gathered: tuple[Vector, Vector], shift: tree.Scalar) -> Inverse:
        sizes = jax.tree.map(lambda d, error: jnp.maximum(jnp.abs(d + shift), error), *gathered)
        # Erway and Gill's floor is 1e-3, which depends on the scale of the objective.
        floor = tree.nonzero(tree.eps(sizes) ** TIGHT * tree.max_abs(sizes))
        inverse = jax.tree.map(lambda size: 1 / jnp.fmax(size, floor), sizes)
        return lambda v: tree.multiply(inverse, v)


def _estimate_diagonal(
    hessian: AbstractOperator, like: Vector, probes: int
) -> tuple[Vector, Vector]:
    def add_probe(turn: Array, moments: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        mean, spread = moments
        signs = jax.tree.map(jnp.sign, tree.scrambled_like(like, turn))
        surprise = tree.subtract(tree.multiply(signs, hessian.mv(signs)), mean)
        seen = jnp.asarray(turn, tree.dtype(like))
        # Welford's update, with `hypot` in place of squares that might overflow.
        growth = tree.scale(jnp.sqrt(seen / (seen + 1)), surprise)
        return tree.add_scaled(mean, 1 / (seen + 1), surprise), jax.tree.map(
            jnp.hypot, spread, growth
        )

    mean, spread = loops.fori_loop(0, probes, add_probe, tree.zeros_like((like, like)))
    return mean, tree.scale((probes * (probes - 1)) ** -0.5, spread)


class IncompleteCholesky(AbstractPreconditioner):
    """M = LLᵀ, where L has the Hessian's pattern, with the diagonal shift of Lin and Moré (1999).

    The columns are scaled to unit length, and the shift doubles from 1e-3 until every pivot is
    positive. The pattern is fixed, where Lin and Moré keep each column's largest entries, because
    compiled code needs static shapes. On a full band the factor is exact.

    The Hessian is rebuilt from one product for each colour of the pattern, 2b + 1 for a bandwidth
    b. A band is held in blocks of max(b, 16) rows, and takes about 12 times that many vectors.
    A CPU sweeps through the factor in order. An accelerator uses cyclic reduction on a band, and on
    any other pattern takes all independent entries at once. M differs only by rounding.

    Args:
        sparsity: A concrete n × n matrix whose stored or nonzero entries cover the Hessian's, on
            the flattened variables: dense, SciPy or JAX sparse, or an `asdex` pattern. It may come
            from `Newton` instead, or from a `hessian` that is a matrix.
        bandwidth: Or the largest |i − j| of a nonzero entry.
    """

    pattern: Pattern | None

    def __init__(self, *, sparsity: Any = None, bandwidth: int | None = None) -> None:
        self.pattern = as_pattern(sparsity, bandwidth)

    def gather(self, hessian: AbstractOperator, like: Vector) -> tuple[Any, int]:
        if self.pattern is None:
            raise ValueError(
                "`IncompleteCholesky` needs the Hessian's pattern. Give `sparsity` or `bandwidth` "
                "to it or to `Newton`. A sparse `hessian` supplies its own only if it isn't traced."
            )
        return recover(hessian.mv, like, self.pattern)

    def inverse(self, gathered: BandMatrix | SparseMatrix, shift: tree.Scalar) -> Inverse:
        diagonal = gathered.diagonal() + shift
        unit = tree.nonzero(jnp.maximum(tree.max_abs(gathered), shift))
        lengths = jnp.hypot(diagonal / unit, gathered.off_diagonal_norms(unit))
        scales = lax.rsqrt(unit * jnp.where(lengths > 0, lengths, 1))
        diagonal = scales * diagonal * scales
        factorize = gathered.factorizer(scales)

        def try_shift(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
            alpha, _, _, tries = carry
            factor, found = factorize(diagonal + alpha)
            return jnp.maximum(2 * alpha, _LEAST_SHIFT), factor, found, tries + 1

        lowest = jnp.min(diagonal)
        first = jnp.where(lowest > 0, 0, _LEAST_SHIFT - lowest)
        blank = tree.zeros_like(jax.eval_shape(factorize, diagonal))
        _, factor, found, _ = loops.while_loop(
            lambda carry: ~carry[2] & (carry[3] < 30), try_shift, (first, *blank, count())
        )

        def apply(v: Vector) -> Vector:
            scaled = scales * tree.flatten(v)
            return tree.unflatten(scales * jnp.where(found, factor.solve(scaled), scaled), v)

        return apply

"""Moré and Sorensen's iteration for a matrix that can be factored at each shift.

Vectors lie along axis 0, and any trailing axes hold a batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .. import loops, tree
from ..control import count
from .decisions import Bracket, Measures, SecularSolution, Tolerances, assess, next_bracket


class Factorable(Protocol):
    @property
    def diagonal(self) -> Array: ...

    def factor(self, shift: Array) -> Any:
        """Something with `is_definite()`, and `solve(rhs)` for one or more columns."""


class Search(NamedTuple):
    bracket: Bracket
    eigenvector: Array
    """Improved by one step of inverse iteration at each definite shift."""
    best: SecularSolution

    @staticmethod
    def start(bracket: Bracket, eigenvector: Array) -> "Search":
        zero, no = jnp.zeros_like(bracket.shift), jnp.zeros(bracket.shift.shape, bool)
        nothing = SecularSolution(jnp.zeros_like(eigenvector), zero, no, no, no, count(no))
        return Search(bracket, eigenvector, nothing)


@jax.numpy_rank_promotion("allow")
def run_search(
    start: Search,
    matrix: Factorable,
    direction: Array,
    pull: Array,
    tolerances: Tolerances,
    step_of: Callable[[Any], Array] | None = None,
) -> SecularSolution:
    """The solution on the unit ball for g = pull·direction. An interior p is in units of `pull`.

    `step_of` maps the factors to their solution for −`direction`, if there is a more accurate way.
    """

    def is_open(search: Search) -> Array:
        bracket, _, best = search
        return (
            ~best.converged & (best.iterations < tolerances.max_steps) & jnp.isfinite(bracket.shift)
        )

    def advance(search: Search) -> Search:
        factors = matrix.factor(search.bracket.shift)
        u = factors.solve(-direction) if step_of is None else step_of(factors)
        measures, after = probe(search, matrix, factors, u, (direction, pull), tolerances)
        best = tree.where(is_open(search), after.best, search.best)
        return Search(next_bracket(search.bracket, measures), after.eigenvector, best)

    return loops.while_loop(lambda search: jnp.any(is_open(search)), advance, start).best


def probe(
    search: Search,
    matrix: Factorable,
    factors: Any,
    u: Array,
    grad: tuple[Array, Array],
    tolerances: Tolerances,
) -> tuple[Measures, Search]:
    """What the factors and their step u reveal, and the search with its bracket as it was."""
    (bracket, z_old, best), (direction, pull) = search, grad
    shift = bracket.shift
    u_norm = column_norm(u)
    along = u / tree.nonzero(u_norm)

    # Column 0 is the tangent of the path, and column 1 the eigenvector estimate.
    images = factors.solve(jnp.stack([along, z_old], axis=1))
    image_norms = column_norm(images)
    ways = images / image_norms
    overlaps = _dot(along[:, None], ways)
    blur = 4 * tree.eps(u) * (shift + _dot(jnp.abs(matrix.diagonal)[:, None], ways**2))
    definite = factors.is_definite() & jnp.isfinite(u_norm + image_norms[1])
    measures = Measures(
        definite=definite,
        length=pull * u_norm,
        # A very stiff direction may promise any decrease, which must not excuse the others.
        decrease=shift + jnp.minimum(-pull * pull * _dot(direction, u), 1),
        tangent_norm=image_norms[0],
        tangent_overlap=overlaps[0],
        tangent_blur=blur[0],
        z_overlap=overlaps[1],
        z_residual=column_norm(z_old) / image_norms[1],
        z_blur=blur[1],
        rayleigh=jnp.where(definite, _dot(z_old, ways[:, 1]) / image_norms[1], 0),
    )
    move = assess(measures, shift, tolerances)
    on_sphere = pull * u + move.distance * jnp.where(move.along_z, ways[:, 1], ways[:, 0])
    p = jnp.where(move.interior, u, on_sphere)
    found = SecularSolution(
        p, move.multiplier, ~move.interior, move.hard_case, move.converged, best.iterations
    )
    best = tree.where(move.usable, found, best)
    return measures, Search(
        bracket,
        jnp.where(definite, ways[:, 1], z_old),
        best._replace(iterations=best.iterations + 1),
    )


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=0)


def column_norm(a: Array) -> Array:
    return jnp.sqrt(_dot(a, a))

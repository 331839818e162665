"""Angles that have no effect, such as the turn of a subspace's basis or of a cylinder on its axis.

Their derivatives are differences that cancel, and leave only rounding errors. A solver that scales
each variable would take those for real. So they are compared with the other angles of their point.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .._linalg import tree
from .._linalg.precision import TIGHT
from .._linalg.tree import Vector
from .._manifolds.chart import Chart
from .._operators.base import AbstractOperator, Dense, Product

_SLOPE_NOISE = 4
"""The rounding units in a slope, beside its terms."""


def clean_slopes(
    chart: Chart, pull: Callable[[Vector], tuple[Vector]], force: Vector, eps: float
) -> Vector:
    """`pull(force)`, with 0 where that is rounding error. Its derivative stays as it is."""
    (slopes,), (terms,) = pull(force), pull(tree.multiply(force, tree.scrambled_like(force)))
    errors = tree.scale(_SLOPE_NOISE * eps, chart.largest_in_angles(terms))
    noise = tree.mask(jax.tree.map(lambda s, error: jnp.abs(s) < error, slopes, errors), slopes)
    return tree.subtract(slopes, lax.stop_gradient(noise))


def firm_curvature(
    chart: Chart, hessian: AbstractOperator, x: Vector, eps: float, *, as_matrix: bool
) -> AbstractOperator:
    """Raised just above its rounding error, which would otherwise pass for a saddle."""
    sizes = chart.largest_in_angles(
        lax.stop_gradient(hessian.mv(chart.angles(tree.scrambled_like(x))))
    )
    raised = Product(hessian.mv).plus_diagonal(tree.scale(eps**TIGHT, sizes))
    return Dense(raised.as_matrix(x)) if as_matrix else raised


def idle_columns(chart: Chart, norms: Vector, eps: float) -> Vector:
    """Flags for those of a Jacobian, given their norms."""
    return jax.tree.map(
        lambda n, largest: n < eps**TIGHT * largest, norms, chart.largest_in_angles(norms)
    )

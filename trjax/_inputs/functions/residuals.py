"""Tracing the user's residual and loss, once each, into a `SumOfSquares`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import tree
from ..._linalg.tree import Vector
from ..._models.fits.sum_of_squares import Residual, SumOfSquares
from ..._models.objective import Autodiff
from ..tracing.closures import convert_closure
from ..variables.layout import Layout
from .losses import build_losses
from .objective import conventions_for, split_aux


class Fit(NamedTuple):
    residual: Callable[..., Any]
    losses: Any = None
    has_aux: bool = False
    autodiff: Autodiff = "mixed"
    mask: Any = None
    covariance: Any = False
    keeps_jacobian: bool = False


def build_fit(
    fit: Fit, args: tuple[Any, ...], layout: Layout, x: Vector, scale: Vector | None
) -> SumOfSquares:
    precisions, rows, shapes = [layout.eps], [], []

    def function(x: Vector) -> tuple[Residual, Any]:
        residual, aux = split_aux(fit.residual(layout.unpack(x), *args), fit.has_aux, "residual")
        if not all(map(eqx.is_array_like, jax.tree.leaves(residual))):
            raise TypeError(
                "`residual` must return arrays. If it returns `(r, aux)`, pass `has_aux=True`."
            )
        residual = jax.tree.map(jnp.asarray, residual)
        if fit.mask is not None:
            residual = tree.mask(_spread(fit.mask, residual), residual)
        leaves = jax.tree.leaves(residual)
        precisions.extend(float(jnp.finfo(r.dtype).eps) for r in leaves if eqx.is_inexact_array(r))
        parts = [jnp.stack([r.real, r.imag]) if jnp.iscomplexobj(r) else r[None] for r in leaves]
        shapes.append(jax.tree.map(lambda r: jax.ShapeDtypeStruct(r.shape, r.dtype), residual))
        rows.append(tree.size(parts))
        return [part.astype(layout.dtype) for part in parts], (residual, aux)

    traced = convert_closure(function, x)
    if not rows[0]:
        raise ValueError("`residual` returned no numbers.")
    conventions = conventions_for(scale, fit.autodiff, precisions)
    conventions = dataclasses.replace(conventions, unit=jnp.ones((), layout.dtype))
    return SumOfSquares(traced, build_losses(fit.losses, shapes[0], x), conventions, rows[0])


def rows_in_use(mask: Any, residual: Any) -> Array:
    """A complex entry counts as two."""
    counts = jax.tree.map(
        lambda kept, r: jnp.sum(kept) * (1 + jnp.iscomplexobj(r)), _spread(mask, residual), residual
    )
    return tree.total(counts)


def _spread(mask: Any, residual: Any) -> Any:
    def over(kept: Any, part: Any) -> Any:
        if jnp.asarray(kept).dtype != bool:
            raise TypeError("`mask` must hold bools, which are True for the rows that count.")
        return jax.tree.map(lambda r: jnp.broadcast_to(kept, r.shape), part)

    try:
        return jax.tree.map(over, mask, residual)
    except ValueError as error:
        raise ValueError(
            f"`mask` must be a prefix of the residual's tree that broadcasts to it. {error}"
        ) from error


def as_mask(mask: Any) -> Any:
    def is_whole(node: Any) -> bool:
        return type(node) is list and all(type(item) is bool for item in node)

    def convert(node: Any) -> Any:
        return np.asarray(node) if is_whole(node) or hasattr(node, "to_numpy") else node

    return jax.tree.map(convert, mask, is_leaf=is_whole)

"""The option `loss`: one for the whole residual, or one for each leaf."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from ..._linalg import tree, varying
from ..._linalg.tree import Vector
from ..._models.fits.losses import LOSSES, BlockLoss
from ..mistakes.checks import as_scalar, require
from ..mistakes.idle_options import check_loss_scale
from ..tracing.closures import convert_closure
from ..tracing.compiled import as_data
from ..variables.prefixes import for_each_leaf


class Loss(eqx.Module):
    """A robust loss on the norms of a residual's blocks, such as the rows of a loop closure.

    Each block r adds ½C²ρ(‖r‖²/C²) to the objective.

    Args:
        kind: ρ: "huber", "soft_l1", "cauchy", "linear", or a function of the scalar ‖r‖²/C².
        scale: C, the norm at which the loss starts to resist outliers.
        axis: The axis or axes along which a block lies. By default each entry is a block.
    """

    kind: str | Callable[[Array], Array]
    scale: ArrayLike
    axis: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        kind: str | Callable[[Array], Array],
        scale: ArrayLike = 1.0,
        *,
        axis: int | tuple[int, ...] | None = None,
    ) -> None:
        _function(kind, "kind")
        require(scale, lambda v: (v > 0) & (v < np.inf), "scale", "positive and finite")
        axes = () if axis is None else axis if isinstance(axis, tuple | list) else (axis,)
        if not all(isinstance(each, numbers.Integral) for each in axes):
            raise TypeError(f"`axis` must be an int, a tuple of them or None, not {axis!r}.")
        self.kind, self.scale, self.axis = kind, scale, tuple(map(int, axes))


class _Asked(NamedTuple):
    function: Callable[[Array], Array]
    scale: Any
    axes: tuple[int, ...]


def _function(kind: Any, name: str) -> Callable[[Array], Any] | None:
    if isinstance(kind, str) and kind in ("linear", *LOSSES):
        return LOSSES.get(kind)
    if not callable(kind):
        raise ValueError(
            f"`{name}` must be None, one of {list(LOSSES)} or a function, not {kind!r}."
        )
    return kind


def as_losses(loss: Any, loss_scale: Any) -> Any:
    """As data for a compiled call. None if there is no loss at all."""
    require(loss_scale, lambda v: (v > 0) & (v < np.inf), "loss_scale", "positive and finite")

    def is_one(node: Any) -> bool:
        return isinstance(node, Loss) or callable(node)

    def convert(one: Any) -> _Asked | None:
        if isinstance(one, Loss):
            function, scale, axes = _function(one.kind, "kind"), one.scale, one.axis
        else:
            function, scale, axes = _function(one, "loss"), loss_scale, ()
        return None if function is None else _Asked(function, as_data(scale), axes)

    bare = [one for one in jax.tree.leaves(loss, is_one) if not isinstance(one, Loss)]
    check_loss_scale(bare or None, loss_scale)
    asked = jax.tree.map(convert, loss, is_leaf=is_one)
    return asked if jax.tree.leaves(asked) else None


def build_losses(asked: Any, residual: Any, x: Vector) -> list[BlockLoss | None] | None:
    """One for each leaf of the residual, of which only the shapes are needed."""
    if asked is None:
        return None
    try:
        each = for_each_leaf(asked, residual, lambda node: isinstance(node, _Asked))
    except ValueError as error:
        raise ValueError(f"`loss` must be a prefix of the residual's tree. {error}") from error

    def build(one: _Asked, path: Any, leaf: Any) -> BlockLoss:
        if not all(-leaf.ndim <= axis < leaf.ndim for axis in one.axes):
            raise ValueError(
                f"`Loss` has `axis={one.axes}`, but `residual{jax.tree_util.keystr(path)}` has "
                f"shape {leaf.shape}."
            )
        scale = varying.like(x, as_scalar(one.scale, tree.dtype(x), "loss_scale"))
        function = convert_closure(lambda z: as_scalar(one.function(z), z.dtype, "loss(z)"), scale)
        # Axis 0 holds the parts of a complex number.
        return BlockLoss(function, scale, (0, *sorted({1 + axis % leaf.ndim for axis in one.axes})))

    leaves = jax.tree.leaves_with_path(residual)
    return [one and build(one, *leaf) for one, leaf in zip(each, leaves, strict=True)]

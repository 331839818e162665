"""The option `fixed`. A concrete mask takes variables away, and a traced one pins them."""

import dataclasses
import reprlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from ..._constraints.box import Box
from ..._linalg import tree
from ..tracing.compiled import Traced, join, split
from .layout import AbstractSubstitution, Layout, variable_flags
from .prefixes import completed, for_each_leaf, named_parts


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class KnownMask:
    """A flag for each point of a leaf, as part of the key of a compiled call."""

    shape: tuple[int, ...]
    packed: bytes = dataclasses.field(repr=False)

    @property
    def flags(self) -> np.ndarray:
        return np.frombuffer(self.packed, bool).reshape(self.shape)


Masks = list[KnownMask | Any | None]
"""For each leaf of `x0`. One that is an array will pin its variables."""


def as_masks(fixed: Any, x0: Any, kinds: list[Any] | None) -> Masks | None:
    """`kinds` holds the manifold of each leaf."""
    if fixed is None:
        return None
    x0 = join(*split(jax.tree.map(_as_array, x0)))
    try:
        rows = jax.tree.map(_as_mask, completed(fixed, x0, False), x0, is_leaf=_is_mask)
        given = for_each_leaf(rows, x0, lambda node: False)
    except (TypeError, ValueError) as error:
        names = f" The names in `x0` are {list(named_parts(x0))}." if named_parts(x0) else ""
        raise ValueError(
            "`fixed` must be a prefix of `x0`'s tree that holds bools, such as "
            f'`{{"width": True}}` or `[False, True]`, not {reprlib.repr(fixed)}.{names}'
        ) from error
    leaves, flags = jax.tree.leaves_with_path(x0), variable_flags(x0)
    masks = [
        _for_points(mask, f"`x0{jax.tree_util.keystr(path)}`", leaf, kind) if is_variable else None
        for mask, (path, leaf), kind, is_variable in zip(
            given, leaves, kinds or [None] * len(leaves), flags, strict=True
        )
    ]
    own = [mask for mask, flag, (_, x) in zip(masks, flags, leaves, strict=True) if flag and x.size]
    if all(isinstance(mask, np.ndarray) and mask.all() for mask in own) and not kinds:
        return masks  # A solver needs some variable, if only a pinned one.
    masks = [KnownMask(m.shape, m.tobytes()) if isinstance(m, np.ndarray) else m for m in masks]
    return masks if any(mask is not None for mask in masks) else None


def _as_array(leaf: Any) -> Any:
    return np.asarray(leaf.value) if isinstance(leaf, Traced) else leaf


def _is_mask(node: Any) -> bool:
    if type(node) in (tuple, list):
        return all(isinstance(item, bool | np.bool_) or _is_row(item) for item in node)
    return node is None


def _is_row(node: Any) -> bool:
    return type(node) is list and _is_mask(node)


def _as_mask(mask: Any, part: Any) -> Any:
    """A list of bools is an array wherever `x0` has one."""
    is_row = type(mask) in (tuple, list) and eqx.is_array(part)
    return np.asarray(mask) if is_row or hasattr(mask, "to_numpy") else mask


def _for_points(mask: Any, name: str, leaf: Any, kind: Any) -> Any:
    if mask is None:
        return None
    is_traced = isinstance(mask, Tracer)
    mask = mask if is_traced else np.asarray(mask)
    if mask.dtype != bool:
        raise TypeError(
            f"`fixed` must hold bools, but has {mask.dtype.name} for {name}. A fixed variable "
            'keeps its value in `x0`, and is named as in `fixed={"width": True}`.'
        )
    if kind is not None and is_traced:
        raise TypeError(f"{name} is on a manifold, so its `fixed` can't be traced. Use NumPy.")
    axes = leaf.ndim - (0 if kind is None else len(kind.point_shape(leaf.shape)))
    if mask.shape == leaf.shape[:axes]:
        mask = mask.reshape(mask.shape + (1,) * (leaf.ndim - axes))
    try:
        mask = (jnp if is_traced else np).broadcast_to(mask, leaf.shape)
    except ValueError:
        raise ValueError(
            f"`fixed` has shape {mask.shape} for {name}, whose shape is {leaf.shape}."
        ) from None
    if is_traced:
        return mask
    within = tuple(range(axes, leaf.ndim))
    if np.any(mask.any(within) != mask.all(within)):
        raise ValueError(f"{name} is on a manifold, so `fixed` must hold whole points or none.")
    return np.asarray(mask.all(within)) if mask.any() else None


@dataclasses.dataclass(frozen=True)
class Selection(AbstractSubstitution):
    """The free points of each array, in one row."""

    masks: list[np.ndarray | None]
    values: list[Array]

    @staticmethod
    def of(masks: Masks, layout: Layout) -> "Selection":
        known = [mask.flags if isinstance(mask, KnownMask) else None for mask in masks]
        return Selection(layout.for_each_part(known), layout.example())

    def copies(self, parts: list[Any]) -> list[Any]:
        return [
            part if mask is None else _rows(part, mask)[np.flatnonzero(~mask)]
            for part, mask in zip(parts, self.masks, strict=True)
            if mask is None or not mask.all()
        ]

    def labels(self, labels: list[Any]) -> list[Any]:
        pairs = zip(labels, self.masks, strict=True)
        return [label for label, mask in pairs if mask is None or not mask.all()]

    def step(self, parts: list[Array]) -> list[Array]:
        return self._among(parts, tree.zeros_like(self.values))

    def point(self, parts: list[Array]) -> list[Array]:
        return self._among(parts, self.values)

    def _among(self, parts: list[Array], others: list[Array]) -> list[Array]:
        supply = iter(parts)

        def placed(mask: np.ndarray | None, other: Array) -> Array:
            if mask is None or mask.all():
                return next(supply) if mask is None else other
            # A gather keeps the derivative as cheap as it is with no mask.
            rows = jnp.concatenate([next(supply), _rows(other, mask)[np.flatnonzero(mask)]])
            return rows[np.argsort(np.argsort(mask.ravel(), kind="stable"))].reshape(other.shape)

        return list(map(placed, self.masks, others))


def _rows(part: Any, mask: np.ndarray) -> Any:
    return part.reshape(mask.size, *part.shape[mask.ndim :])


def flags_of(masks: Masks, example: Any) -> list[Any]:
    """For each leaf, an array that broadcasts to it."""

    def flags(mask: Any, leaf: Any) -> Any:
        if not isinstance(mask, KnownMask):
            return False if mask is None else mask
        return mask.flags.reshape(mask.shape + (1,) * (leaf.ndim - len(mask.shape)))

    return list(map(flags, masks, jax.tree.leaves(example)))


def pinned(box: Box | None, masks: Masks, layout: Layout, x: list[Array]) -> Box | None:
    """With equal bounds on the variables whose masks are arrays."""
    pins = layout.for_each_part([mask if eqx.is_array(mask) else False for mask in masks])
    if all(pin is False for pin in pins):
        return box
    box = box or Box(tree.full_like(x, -jnp.inf), tree.full_like(x, jnp.inf))
    return Box(*(list(map(jnp.where, pins, x, side)) for side in (box.lower, box.upper)))

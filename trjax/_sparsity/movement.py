"""The primitives that only move entries about, in NumPy. They serve values and sets alike."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    lengths = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(np.argsort(broadcast_dimensions).astype(int))
    return np.broadcast_to(x.reshape([lengths.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def pad(x: np.ndarray, filler: Any, *, padding_config: Sequence[Sequence[int]]) -> np.ndarray:
    shape, inside, kept = [], [], []
    for length, (low, high, gap) in zip(x.shape, padding_config, strict=True):
        span = length + max(length - 1, 0) * gap
        shape.append(span + max(low, 0) + max(high, 0))
        inside.append(slice(max(low, 0), max(low, 0) + span, gap + 1))
        kept.append(slice(max(-low, 0), shape[-1] - max(-high, 0)))
    padded = np.full(shape, filler, x.dtype)
    padded[tuple(inside)] = x
    return padded[tuple(kept)]


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "pad": pad,
    "reshape": lambda x, *, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda x, *, dimensions: np.flip(x, tuple(dimensions)),
    "slice": _slice,
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    **dict.fromkeys(
        ("copy", "copy_p", "name", "pvary", "reshard", "sharding_constraint", "stop_gradient"),
        lambda x, **_: x,
    ),
    "trjax_cpu_barrier": lambda x: x,
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda *xs, **_: list(xs)),
}


class Indexing(NamedTuple):
    """What a gather and a scatter have in common. The windows lie in the `outer` array."""

    operand: tuple[int, ...]
    outer: tuple[int, ...]
    window_axes: Sequence[int]
    collapsed: Sequence[int]
    indexed: Sequence[int]
    operand_batch: Sequence[int]
    index_batch: Sequence[int]
    drops: bool

    @staticmethod
    def of(operand: tuple[int, ...], outer: tuple[int, ...], params: Any) -> "Indexing":
        drops = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
        return Indexing(operand, outer, *params["dimension_numbers"], drops)  # pyright: ignore

    def positions(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat position in the operand of each outer entry, and whether it is in range."""
        grids = np.indices(self.outer, sparse=True)
        batch_axes = [axis for axis in range(len(self.outer)) if axis not in self.window_axes]
        skipped = (*self.collapsed, *self.operand_batch)
        sliced = [axis for axis in range(len(self.operand)) if axis not in skipped]
        window = dict(zip(sliced, self.window_axes, strict=True))
        strides = [math.prod(self.operand[axis + 1 :]) for axis in range(len(self.operand))]
        position, fits = np.zeros((), int), np.ones((), bool)
        for entry, axis in enumerate(self.indexed):
            start = np.expand_dims(indices[..., entry].astype(int), tuple(self.window_axes))
            last = self.operand[axis] - (self.outer[window[axis]] if axis in window else 1)
            position = position + strides[axis] * np.clip(start, 0, last)
            fits = fits & (start >= 0) & (start <= last)
        for axis, batch in zip(self.operand_batch, self.index_batch, strict=True):
            position = position + strides[axis] * grids[batch_axes[batch]]
        for axis, outer_axis in window.items():
            position = position + strides[axis] * grids[outer_axis]
        return np.broadcast_to(position, self.outer), np.broadcast_to(fits, self.outer)

    def gather(self, operand: np.ndarray, indices: np.ndarray, filler: Any) -> np.ndarray:
        position, fits = self.positions(indices)
        found = operand.ravel()[position]
        return np.where(fits, found, filler) if self.drops and not fits.all() else found

"""How dependence passes through each primitive that JAX's derivatives are made of."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .constants import Constant
from .movement import MOVES, Indexing, pad
from .sets import EMPTY, Sets

_LARGEST_WINDOW = 512
_SAMPLE = 10_007


class Known(NamedTuple):
    """What is known of an array."""

    shape: tuple[int, ...]
    sets: np.ndarray | None = None
    """None if it depends on no input."""
    constant: Constant | None = None

    @property
    def all_sets(self) -> np.ndarray:
        return np.broadcast_to(np.int32(EMPTY), self.shape) if self.sets is None else self.sets

    @property
    def at_hand(self) -> np.ndarray | None:
        """Its value, if that is cheap. Only an index is worth a compilation."""
        return self.constant.value if self.constant and self.constant.is_cheap else None


Rule = Callable[..., Any]
"""(sets, shape of the result, *inputs, **params) ↦ sets that broadcast to that shape."""
Shape = tuple[int, ...]


def all_to_all(sets: Sets, inputs: Sequence[Known]) -> np.ndarray:
    joined = np.concatenate([x.sets.ravel() for x in inputs if x.sets is not None])
    return sets.reduce(joined, [0]).reshape(())


def _entrywise(sets: Sets, _: Shape, *inputs: Known, **params: Any) -> np.ndarray:
    return sets.union(*(x.sets for x in inputs if x.sets is not None))


def _multiply(sets: Sets, shape: Shape, a: Known, b: Known, **_: Any) -> np.ndarray:
    factor = a.at_hand if b.at_hand is None else b.at_hand
    found = _entrywise(sets, shape, a, b)
    return found if factor is None or factor.all() else np.where(factor != 0, found, EMPTY)


def _select(sets: Sets, shape: Shape, which: Known, *cases: Known) -> np.ndarray:
    if which.at_hand is None:
        return _entrywise(sets, shape, which, *cases)
    return np.choose(which.at_hand.astype(int), [case.all_sets for case in cases])


def _moving(move: Callable[..., Any]) -> Rule:
    return lambda sets, _, *inputs, **params: move(*(x.all_sets for x in inputs), **params)


def _reduce(sets: Sets, shape: Shape, x: Known, *, axes: Any, **_: Any) -> np.ndarray:
    return sets.reduce(x.all_sets, axes).reshape(shape)


def _along_last(sets: Sets, inputs: Sequence[Known], number: int) -> np.ndarray:
    arrays = [x.sets for x in inputs if x.sets is not None]
    return sets.union(*(sets.reduce(x, range(x.ndim - number, x.ndim)) for x in arrays))


def _dot(sets: Sets, shape: Shape, *pair: Known, dimension_numbers: Any, **_: Any) -> np.ndarray:
    def arranged(x: np.ndarray, side: int) -> np.ndarray:
        """(batch, free, contracted)."""
        contracted, batch = (axes[side] for axes in dimension_numbers)
        free = [axis for axis in range(x.ndim) if axis not in (*batch, *contracted)]
        lengths = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, contracted)]
        return x.transpose(*batch, *free, *contracted).reshape(lengths)

    found = []
    for side, (own, other) in enumerate([pair, pair[::-1]]):
        if own.sets is None:
            continue
        terms, factor = arranged(own.sets, side), other.at_hand
        if factor is None or not _has_many_zeros(factor):
            part = sets.reduce(terms, [2])
        else:
            factor = arranged(factor, 1 - side)
            batch, column, term = np.nonzero(factor)
            rows, columns = terms.shape[1], factor.shape[1]
            sets.spend(len(term) * rows)
            places = (batch[:, None] * rows + np.arange(rows)) * columns + column[:, None]
            size = len(terms) * rows * columns
            part = sets.merge(places.ravel(), terms[batch, :, term].ravel(), size)
            part = part.reshape(len(terms), rows, columns)
        found.append(part.swapaxes(1, 2) if side else part)
    lengths = [arranged(np.broadcast_to(0, x.shape), side).shape for side, x in enumerate(pair)]
    return np.broadcast_to(sets.union(*found), (*lengths[0][:2], lengths[1][1])).reshape(shape)


def _has_many_zeros(matrix: np.ndarray) -> bool:
    return np.mean(matrix.flat[:: matrix.size // _SAMPLE | 1] == 0) > 0.3


def _gather(sets: Sets, shape: Shape, x: Known, index: Known, **params: Any) -> np.ndarray:
    indexing = Indexing.of(x.shape, shape, params)
    if index.constant is not None:
        return indexing.gather(x.all_sets, index.constant.value, EMPTY)
    return indexing.gather(sets.spread(x.all_sets, indexing.indexed), np.zeros(index.shape), EMPTY)


def _scatter(*, overwrites: bool) -> Rule:
    def rule(sets: Sets, _: Shape, x: Known, index: Known, new: Known, **params: Any) -> np.ndarray:
        indexing, old = Indexing.of(x.shape, new.shape, params), x.all_sets
        is_known = index.constant is not None
        places, fits = indexing.positions(
            index.constant.value if index.constant else np.zeros(index.shape)
        )
        sent = np.where(fits, new.all_sets, EMPTY) if indexing.drops else new.all_sets
        added = sets.merge(places.ravel(), sent.ravel(), old.size).reshape(x.shape)
        if overwrites and is_known:
            old = old.copy()
            old.flat[places[fits]] = EMPTY
        return sets.union(old, added if is_known else sets.reduce(added, indexing.indexed))

    return rule


def _window(shape: Shape, sizes: Shape, starts: Sequence[Known]) -> tuple[Any, list[int]]:
    """The slices of a dynamic slice, and the axes along which it could be anywhere."""
    firsts = [
        int(np.clip(start.constant.value, 0, length - size)) if start.constant else 0
        for start, length, size in zip(starts, shape, sizes, strict=True)
    ]
    loose = [k for k, start in enumerate(starts) if not start.constant and sizes[k] < shape[k]]
    return tuple(slice(k, k + size) for k, size in zip(firsts, sizes, strict=True)), loose


def _dynamic_slice(sets: Sets, shape: Shape, x: Known, *starts: Known, **_: Any) -> np.ndarray:
    slices, loose = _window(x.shape, shape, starts)
    return sets.spread(x.all_sets, loose)[slices]


def _dynamic_update(sets: Sets, _: Shape, x: Known, new: Known, *starts: Known) -> np.ndarray:
    slices, loose = _window(x.shape, new.shape, starts)
    written = np.full(x.shape, EMPTY, np.int32) if loose else x.all_sets.copy()
    written[slices] = new.all_sets
    return sets.union(x.all_sets, sets.reduce(written, loose)) if loose else written


def _slide(
    sets: Sets, x: np.ndarray, shape: Shape, reach: np.ndarray, steps: Sequence[Sequence[Any]]
) -> np.ndarray:
    """The union over a sliding window, whose entries that count are true in `reach`."""
    strides, padding, gaps, spacings = steps
    config = [(*ends, gap - 1) for ends, gap in zip(padding, gaps, strict=True)]
    padded, found = pad(x, EMPTY, padding_config=config), np.full(shape, EMPTY, np.int32)
    for offset in np.argwhere(reach) * np.array(spacings):
        slices = map(slice, offset, offset + np.multiply(shape, strides), strides)
        found = np.broadcast_to(sets.union(found, padded[tuple(slices)]), shape)
        sets.check(found)
    return found


def _pool(sets: Sets, shape: Shape, x: Known, *_: Known, **params: Any) -> np.ndarray:
    names = ("window_strides", "padding", "base_dilation", "window_dilation")
    reach = np.ones(params["window_dimensions"], bool)
    return _slide(sets, x.all_sets, shape, reach, [params[name] for name in names])


def _convolve(sets: Sets, shape: Shape, x: Known, kernel: Known, **params: Any) -> np.ndarray:
    own, of_kernel, of_result = params["dimension_numbers"]
    reach = np.broadcast_to(True, kernel.shape) if kernel.at_hand is None else kernel.at_hand != 0
    reach = np.asarray(reach.transpose(of_kernel).any(axis=(0, 1), keepdims=True))
    if x.sets is None or params["batch_group_count"] > 1 or reach.size > _LARGEST_WINDOW:
        return all_to_all(sets, [x, kernel])
    groups, image = params["feature_group_count"], x.sets.transpose(own)
    image = sets.reduce(image.reshape(len(image), groups, -1, *image.shape[2:]), [2])[:, :, 0]
    names = ("window_strides", "padding", "lhs_dilation", "rhs_dilation")
    steps = [
        [idle, idle, *params[name]] for idle, name in zip((1, (0, 0), 1, 1), names, strict=True)
    ]
    batch, features, *space = (shape[axis] for axis in of_result)
    found = _slide(sets, image, (batch, groups, *space), reach, steps)
    if kernel.sets is not None:
        found = np.broadcast_to(sets.union(found, all_to_all(sets, [kernel])), found.shape)
    return np.repeat(found, features // groups, axis=1).transpose(np.argsort(of_result))


_ENTRYWISE = (
    "add add_any sub neg div real imag conj complex convert_element_type reduce_precision "
    "max min abs sign square integer_pow pow sqrt rsqrt exp log sin cos tanh logistic"
)

RULES: dict[str, Rule] = {
    **{name: _moving(move) for name, move in MOVES.items()},
    **dict(zip(_ENTRYWISE.split(), itertools.repeat(_entrywise))),
    "psum_invariant": _entrywise,
    "mul": _multiply,
    "select_n": _select,
    "reduce_sum": _reduce,
    "cumsum": lambda sets, _, x, *, axis, reverse: sets.reduce(x.sets, [axis]),
    "fft": lambda sets, _, x, *, fft_lengths, fft_type: _along_last(sets, [x], len(fft_lengths)),
    "triangular_solve": lambda sets, _, *inputs, **params: _along_last(sets, inputs, 2),
    "dot_general": _dot,
    "gather": _gather,
    "scatter": _scatter(overwrites=True),
    **dict.fromkeys(("scatter-add", "scatter-sub", "scatter-mul"), _scatter(overwrites=False)),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "reduce_window_sum": _pool,
    "select_and_gather_add": _pool,
    "conv_general_dilated": _convolve,
}

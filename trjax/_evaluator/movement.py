"""Rules that only move entries about. None changes an operand, so a result may be a view."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from .rules import Function, Site, rule

_VIEW = {"overhead": 0.5, "pace": math.inf}


@rule("broadcast_in_dim", pace=2000)
def _broadcast(site: Site, shape: Any, broadcast_dimensions: Any) -> Any:
    lengths = dict(zip(broadcast_dimensions, site.inputs[0].shape, strict=True))
    between = tuple(lengths.get(axis, 1) for axis in range(len(shape)))
    order = sorted(range(len(lengths)), key=broadcast_dimensions.__getitem__)

    def broadcast(x: Any) -> Any:
        result = np.empty(shape, x.dtype)
        result[...] = x.transpose(order).reshape(between) if order else x
        return result

    return broadcast


@rule("reshape")
def _reshape(site: Site, new_sizes: Any, dimensions: Any = None) -> Any:
    return lambda x: (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


@rule("slice", **_VIEW)
def _slice(site: Site, start_indices: Any, limit_indices: Any, strides: Any = None) -> Function:
    strides = strides or [1] * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, strides)))


@rule("split", **_VIEW)
def _split(site: Site, sizes: Any, axis: int) -> Function:
    ends = np.cumsum([0, *sizes]).tolist()
    parts = [(*[slice(None)] * axis, part) for part in map(slice, ends, ends[1:])]
    return lambda x: [x[part] for part in parts]


rule("squeeze", **_VIEW)(lambda site, dimensions: lambda x: x.reshape(site.out.shape))
rule("transpose", **_VIEW)(lambda site, permutation: lambda x: x.transpose(permutation))
rule("rev", overhead=3)(lambda site, dimensions: lambda x: np.flip(x, tuple(dimensions)))
rule("concatenate")(lambda site, dimension: lambda *xs: np.concatenate(xs, dimension))
rule("stack", overhead=4)(lambda site, axis: lambda *xs: np.stack(xs, axis))
rule("unstack", overhead=4)(lambda site, axis: lambda x: list(np.moveaxis(x, axis, 0)))
rule("tile", overhead=4)(lambda site, reps: lambda x: np.tile(x, reps))
rule("empty")(lambda site, shape, dtype: lambda: np.zeros(shape, dtype))
rule("empty2")(lambda site, dtype, memory_space: lambda: dtype.type(0))


@rule("iota")
def _iota(site: Site, dtype: Any, shape: Any, dimension: int) -> Function:
    return lambda: np.broadcast_to(np.indices(shape, sparse=True)[dimension].astype(dtype), shape)


@rule("pad", overhead=3)
def _pad(site: Site, padding_config: Any) -> Function:
    shape, inside, kept = [], (), ()
    for length, (low, high, gap) in zip(site.inputs[0].shape, padding_config, strict=True):
        span = length + max(length - 1, 0) * gap
        shape.append(span + max(low, 0) + max(high, 0))
        inside += (slice(max(low, 0), max(low, 0) + span, gap + 1),)
        kept += (slice(max(-low, 0), shape[-1] - max(-high, 0)),)

    def pad(x: Any, filler: Any) -> Any:
        padded = np.full(shape, filler, x.dtype)
        padded[inside] = x
        return padded[kept]

    return pad


@rule("select_n", pace=300)
def _select(site: Site) -> Function:
    last = len(site.inputs) - 2
    if not site.inputs[0].shape:
        return lambda which, *cases: cases[min(max(int(which), 0), last)]
    if site.inputs[0].dtype == bool and last == 1:
        return lambda which, otherwise, then: np.where(which, then, otherwise)
    return lambda which, *cases: np.choose(which.astype(int), cases, mode="clip")


def _window(shape: Any, sizes: Any, starts: Any) -> tuple[slice, ...]:
    firsts = [min(max(int(i), 0), n - k) for i, n, k in zip(starts, shape, sizes, strict=True)]
    return tuple(map(slice, firsts, map(operator.add, firsts, sizes)))


@rule("dynamic_slice", overhead=3, pace=math.inf)
def _dynamic_slice(site: Site, slice_sizes: Any) -> Function:
    return lambda x, *starts: x[_window(x.shape, slice_sizes, starts)]


@rule("dynamic_update_slice", overhead=4)
def _dynamic_update(site: Site) -> Function:
    def update(x: Any, part: Any, *starts: Any) -> Any:
        x = np.array(x)
        x[_window(x.shape, part.shape, starts)] = part
        return x

    return update


def _places(shape: Any, full: Any, axes: Sequence[Any]) -> Function:
    """Where windows, laid out in the shape `full`, lie in a flattened array, and which fit."""
    in_window, dropped, indexed, batch, batch_of_indices = axes
    outer = [axis for axis in range(len(full)) if axis not in in_window]
    kept = [d for d in range(len(shape)) if d not in (*dropped, *batch)]
    spans = dict(zip(kept, in_window, strict=True))
    along = spans | {d: outer[k] for d, k in zip(batch, batch_of_indices, strict=True)}
    strides = [math.prod(shape[d + 1 :]) for d in range(len(shape))]
    lines = np.indices(full, sparse=True)
    offsets = sum(strides[d] * lines[axis] for d, axis in along.items())
    spread = [n if axis in outer else 1 for axis, n in enumerate(full)]
    lasts = [shape[d] - (full[spans[d]] if d in spans else 1) for d in indexed]

    def places(indices: Any) -> tuple[Any, Any]:
        flat, fits = np.zeros(spread, int), np.ones(spread, bool)
        for k, d in enumerate(indexed):
            asked = indices[..., k].reshape(spread).astype(int)
            start = np.minimum(np.maximum(asked, 0), lasts[k])
            flat, fits = flat + strides[d] * start, fits & (start == asked)
        return flat + offsets, fits

    return places


def _is_known(mode: Any, rest: dict[str, Any]) -> bool:
    idle = {"indices_are_sorted", "unique_indices", "slice_sizes", "update_consts"}
    return rest.keys() <= idle and mode.name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")


@rule("gather", overhead=15, pace=200)
def _gather(site: Site, dimension_numbers: Any, mode: Any, **rest: Any) -> Function | None:
    fill_value, fills = rest.pop("fill_value", None), mode.name == "FILL_OR_DROP"
    if not _is_known(mode, rest) or (fills and fill_value is None) or not site.inputs[0].size:
        return None
    places = _places(site.inputs[0].shape, site.out.shape, dimension_numbers)
    filler = np.array(fill_value).astype(site.out.dtype) if fills else None

    def gather(x: Any, indices: Any) -> Any:
        flat, fits = places(indices)
        found = x.reshape(-1)[flat]
        return found if filler is None or fits.all() else np.where(fits, found, filler)

    return gather


def _scatter(combine: Function) -> Function:
    def make(site: Site, dimension_numbers: Any, mode: Any, **rest: Any) -> Function | None:
        # `x.at[i].apply` is a plain scatter with a program of its own.
        is_applied = rest.pop("update_jaxpr", None) is not None and combine is operator.setitem
        if is_applied or not _is_known(mode, rest):
            return None
        places = _places(site.out.shape, site.inputs[2].shape, dimension_numbers)

        def scatter(x: Any, indices: Any, values: Any) -> Any:
            x, (flat, fits) = np.array(x, order="C"), places(indices)
            if mode.name != "CLIP" and not fits.all():
                keep = np.broadcast_to(fits, values.shape)
                flat, values = flat[keep], values[keep]
            if x.size:
                combine(x.reshape(-1), flat.reshape(-1), values.reshape(-1))
            return x

        return scatter

    return make


rule("scatter", overhead=20, pace=200)(_scatter(operator.setitem))
for _name in ("add", "subtract", "multiply", "maximum", "minimum"):
    _make = _scatter(getattr(np, _name).at)
    rule(f"scatter-{_name[:3]}", "iuf", rounds=True, overhead=25, pace=100)(_make)


@rule("sort", "biuf", overhead=10, pace=15)
def _sort(site: Site, dimension: int, is_stable: bool, num_keys: int) -> Function:
    def sort(*xs: Any) -> list[Any]:
        order = np.lexsort(xs[:num_keys][::-1], dimension)
        return [np.take_along_axis(x, order, dimension) for x in xs]

    return sort

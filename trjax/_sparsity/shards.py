"""Dependence through `jax.shard_map`, whose shards are followed side by side."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._evaluator import opened
from .._linalg.programs import equations_in
from .constants import Constant
from .rules import Known, all_to_all
from .sets import EMPTY, Sets

_KEEP_PLACES = ("psum", "psum_invariant", "pmax", "pmin", "ppermute")
"""Each entry of their result comes from the same entry in some shards."""


def through_shards(
    sets: Sets, equation: Any, inputs: Sequence[Known], frame: Callable[..., Any]
) -> list[Known]:
    """`frame` makes the record of one shard's variables."""
    params = equation.params
    body, sizes = opened(params["jaxpr"]), dict(params["mesh"].shape)
    in_specs, out_specs = params["in_specs"], params["out_specs"]
    names = [*{name: None for spec in (*in_specs, *out_specs) for name in _flat(tuple(spec))}]
    shards = [
        dict(zip(names, index, strict=True))
        for index in itertools.product(*(range(sizes[name]) for name in names))
    ]

    def block(shard: dict[Any, int], spec: Any, var: Any) -> tuple[Any, ...]:
        cuts = []
        for entry, length in zip(spec, var.aval.shape, strict=False):
            number = 0
            for name in _flat(entry):
                number = number * sizes[name] + shard[name]
            cuts.append(slice(number * length, (number + 1) * length))
        return (*cuts, ...)

    def own_inputs(shard: dict[Any, int]) -> list[Known]:
        given = zip(inputs, in_specs, body.invars, strict=True)
        return [_part(x, block(shard, spec, var), var.aval.shape) for x, spec, var in given]

    frames = [(shard, frame(sets, params["jaxpr"], own_inputs(shard))) for shard in shards]
    for inner in body.eqns:
        if any(_communicates(each, sizes) for each in (inner, *equations_in(inner))):
            _share(sets, inner, [each for _, each in frames])
        else:
            for _, each in frames:
                each.follow(inner)

    return [
        _joined(sets, whole.aval, [(block(s, spec, var), f.read(var)) for s, f in frames])
        for whole, spec, var in zip(equation.outvars, out_specs, body.outvars, strict=True)
    ]


def _flat(names: Any) -> list[Any]:
    if isinstance(names, tuple | list | frozenset):
        return [name for entry in names for name in _flat(entry)]
    return [] if names is None else [names]


def _part(x: Known, place: tuple[Any, ...], shape: tuple[int, ...]) -> Known:
    whole = x.constant
    constant = whole and Constant(lambda: whole.value[place], is_cheap=whole.is_cheap)
    return Known(shape, None if x.sets is None else x.sets[place], constant)


def _joined(sets: Sets, kind: Any, blocks: list[tuple[Any, Known]]) -> Known:
    def value() -> np.ndarray:
        whole = np.zeros(kind.shape, kind.dtype)
        for place, x in blocks:
            whole[place] = x.constant and x.constant.value
        return whole

    if all(x.constant for _, x in blocks):
        return Known(kind.shape, None, Constant(value, is_cheap=False))
    found = np.full(kind.shape, EMPTY, np.int32)
    for place, x in blocks:
        found[place] = sets.union(found[place], x.all_sets)
    return Known(kind.shape, found if found.any() else None)


def _communicates(equation: Any, sizes: dict[Any, int]) -> bool:
    named = _flat([equation.params.get(key) for key in ("axis_name", "axes")])
    is_silent = equation.primitive.name in ("pvary", "axis_index")
    return not is_silent and any(name in sizes for name in named)


def _share(sets: Sets, equation: Any, frames: list[Any]) -> None:
    operands = [[frame.read(var) for frame in frames] for var in equation.invars]
    shapes = [var.aval.shape for var in equation.outvars]
    if all(x.sets is None for row in operands for x in row):
        results = [Known(shape) for shape in shapes]
    else:
        if equation.primitive.name in _KEEP_PLACES:
            found = [sets.union(*(x.all_sets for x in row)) for row in operands]
        else:
            found = [all_to_all(sets, [x for row in operands for x in row])] * len(shapes)
        results = [Known(s, np.broadcast_to(x, s)) for s, x in zip(shapes, found, strict=True)]
    for frame in frames:
        frame.write(equation, results)

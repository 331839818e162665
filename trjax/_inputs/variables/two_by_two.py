"""Bounds written as two rows of two, which may be `(lower, upper)` or a pair for each variable."""

import math
import numbers
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from ..mistakes.caller import warn


def doubt_reading(bounds: Any, sides: list[Any], x0: Any) -> None:
    """Warn if these sides fix a variable or shut out the start, and the other reading doesn't."""
    if not (_is_couple(bounds) and all(map(_is_couple, bounds))):
        return
    if not all(_is_known(entry) for row in bounds for entry in row):
        return
    leaves = jax.tree.leaves(x0)
    has_two_variables = sum(map(np.size, leaves)) == 2
    if has_two_variables:
        is_plain = isinstance(bounds, tuple) and all(hasattr(row, "shape") for row in bounds)
    else:
        is_plain = isinstance(bounds, tuple) or not (isinstance(x0, tuple) and len(leaves) == 2)
    if is_plain:
        return
    starts = [None, None]
    if not any(isinstance(leaf, Tracer) for leaf in leaves):
        starts = leaves if len(leaves) == 2 else np.asarray(leaves[0]).ravel().tolist()
    pairs = list(zip(*sides, strict=True))
    if all(map(_has_room, pairs, starts)) or not all(map(_has_room, sides, starts)):
        return
    (a, b), (c, d) = bounds
    remedy = (
        _spellings(bounds)
        if has_two_variables
        else f"If that is meant, write `(({a}, {b}), ({c}, {d}))`. For a pair for each part of "
        f"`x0`, write `(({a}, {c}), ({b}, {d}))`."
    )
    ranges = " and ".join("[{}, {}]".format(*_limits(pair)) for pair in pairs)
    warn(
        f"`bounds={bounds!r}` is read as the ranges {ranges}, which fixes a variable or shuts out "
        f"`x0`. {remedy}"
    )


def _spellings(rows: Any) -> str:
    """Both readings, each written in the way that can't be taken for the other."""
    (a, b), (c, d) = rows
    return (
        f"If those are (lower, upper), write `{_as_arrays((a, b), (c, d))}`. If they are a pair "
        f"for each variable, write `{_as_arrays((a, c), (b, d))}`."
    )


def _as_arrays(lower: Any, upper: Any) -> str:
    sides = zip(*map(_limits, zip(lower, upper, strict=True)), strict=True)
    text = ", ".join(f"np.array([{first}, {second}])" for first, second in sides)
    return f"({text})".replace("inf", "np.inf")


def _is_couple(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return len(value) == 2
    return getattr(value, "shape", None) == (2,) and not isinstance(value, Tracer)


def _is_known(entry: Any) -> bool:
    is_scalar = isinstance(entry, numbers.Real) or getattr(entry, "shape", None) == ()
    return entry is None or (is_scalar and not isinstance(entry, Tracer))


def _limits(pair: Any) -> tuple[Any, Any]:
    low, high = pair
    return -math.inf if low is None else low, math.inf if high is None else high


def _has_room(pair: Any, start: Any) -> bool:
    low, high = map(float, _limits(pair))
    if start is None:
        return low < high
    if isinstance(start, float):
        return low < high and low <= start <= high
    start = np.real(np.asarray(start))
    return low < high and bool(np.all((low <= start) & (start <= high)))

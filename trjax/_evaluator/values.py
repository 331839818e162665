"""Values as XLA would hold them. On a CPU it takes every subnormal number for zero."""

from typing import Any

import numpy as np

from .rules import Function, is_native


def from_jax(value: Any, aval: Any) -> Any:
    """Keys and other types that NumPy lacks stay as they are."""
    if not is_native(aval):
        return value
    return _flush(aval)(np.asarray(value, aval.dtype)[()])


def flushing(function: Function, avals: Any, is_list: bool) -> Function:
    flushes = [_flush(aval) for aval in avals]
    if is_list:
        return lambda *xs: [flush(x) for flush, x in zip(flushes, function(*xs), strict=True)]
    (flush,) = flushes
    return function if flush is _unchanged else lambda *xs: flush(function(*xs))


def _flush(aval: Any) -> Function:
    return _FLUSHES.get((aval.dtype, not aval.shape), _unchanged)


def _unchanged(x: Any) -> Any:
    return x


def _flusher(tiny: Any, is_scalar: bool) -> Function:
    low, least = -tiny, np.array(tiny)
    if is_scalar:
        return lambda x: x * 0 if low < x < tiny else x
    return lambda x: x * (abs(x) >= least)


_FLUSHES = {
    (np.dtype(dtype), is_scalar): _flusher(np.finfo(dtype).tiny, is_scalar)
    for dtype in (np.float32, np.float64)
    for is_scalar in (False, True)
}

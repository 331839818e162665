"""Asking the host, after each step, whether to go on."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import varying
from .interrupts import CALLERS, Caller

_CLOCK_TURN = 2**31
"""The clock counts milliseconds in an int32, and so comes round every 24 days."""


class Snapshot(NamedTuple):
    """What a `callback` gets after each step, in NumPy. The fields are as in `History`.

    Attributes:
        step: The steps so far in this call, accepted or not.
        x: The current point, with the structure of `x0`.
        value: The objective there.
        grad_norm: The max norm of its projected gradient.
        radius: The radius that the step had.
        ratio: Its actual reduction over the predicted one.
        accepted: Whether it was taken.
    """

    step: int
    x: Any
    value: float
    grad_norm: float
    radius: float
    ratio: float
    accepted: bool


@dataclasses.dataclass(frozen=True)
class Callback:
    """It is called and never traced, so nothing that it holds is part of the program."""

    function: Callable[[Snapshot], Any]

    def says_stop(self, seen: Snapshot, caller: Caller | None) -> bool:
        try:
            answer = self.function(seen._replace(step=int(seen.step), accepted=bool(seen.accepted)))
        except (StopIteration, KeyboardInterrupt):
            return True
        except Exception as error:
            if caller is None:
                raise
            caller.error = error
            return True
        # A count, as `write` returns, is no request.
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return is_flag and bool(answer)


class Listener(NamedTuple):
    callback: Callback | None
    max_seconds: Any
    ticket: Any = None
    """Which call waits for the solve."""
    started: Array | None = None
    to_user: Callable[[Any], Any] | None = None
    """From a point of the loop to the user's pytree."""

    def begin(self, inputs: Any, to_user: Callable[[Any], Any]) -> "Listener":
        """The clock's reading depends on all inputs, or XLA could lift it out of a user's loop."""
        arrays = [leaf for leaf in jax.tree.leaves(inputs) if eqx.is_array(leaf) and leaf.size]
        firsts = [leaf[(0,) * leaf.ndim] for leaf in arrays if leaf.dtype.itemsize]
        numbers = [first for first in firsts if jnp.issubdtype(first.dtype, jnp.number)]
        link = sum((first != 0).astype(jnp.int32) for first in numbers)
        return self._replace(started=_ask(_begin, jnp.int32, self.ticket, link), to_user=to_user)

    def wants_end(self, seen: Snapshot, is_live: Array) -> Array:
        """Under `vmap` a lane that has ended still runs, and isn't live."""
        assert self.to_user is not None
        arrays, rest = None, None
        if self.callback is not None:
            arrays, rest = eqx.partition(seen._replace(x=self.to_user(seen.x)), eqx.is_array)
        seconds = jnp.float32(jnp.inf if self.max_seconds is None else self.max_seconds)
        answer = functools.partial(_answer, self.callback, rest)
        # The step is an argument so that the call stays inside the loop.
        return _ask(answer, bool, self.ticket, is_live, seen.step, self.started, seconds, arrays)

    def end(self, status: Array) -> Array:
        return _ask(_end, jnp.int32, self.ticket, status)


def _ask(function: Callable[..., Any], dtype: Any, *args: Any) -> Array:
    """JAX refuses an impure callback in a batched loop. This one runs since its result is used."""
    result = jax.ShapeDtypeStruct((), dtype)
    args = varying.like(args, args)
    return varying.like(
        args, jax.pure_callback(function, result, *args, vmap_method="broadcast_all")
    )


def _now() -> int:
    return int(1000 * time.monotonic()) % _CLOCK_TURN


def _caller(ticket: Array) -> Caller | None:
    """All lanes have the same ticket."""
    return next(map(CALLERS.get, np.asarray(ticket).flat), None)


def _set_solving(ticket: Array, is_solving: bool) -> None:
    if caller := _caller(ticket):
        caller.wants_end()  # A Ctrl-C that has come by now belongs to the time before.
        caller.is_solving = is_solving


def _begin(ticket: Array, link: Array) -> np.ndarray:
    _set_solving(ticket, True)
    return np.full(link.shape, _now(), np.int32)


def _end(ticket: Array, status: Array) -> np.ndarray:
    _set_solving(ticket, False)
    return np.asarray(status)


def _answer(callback: Callback | None, rest: Any, *args: Any) -> np.ndarray:
    ticket, is_live, _, started, seconds, arrays = jax.tree.map(np.asarray, args)
    caller, ends = _caller(ticket), np.zeros(is_live.shape, bool)
    for lane in np.ndindex(is_live.shape if callback else (0,)):
        if callback and is_live[lane] and (caller is None or caller.error is None):
            seen = eqx.combine(jax.tree.map(lambda a, i=lane: a[i].copy(), arrays), rest)
            ends[lane] = callback.says_stop(seen, caller)
    is_late = (_now() - started.astype(np.int64)) % _CLOCK_TURN >= 1000 * seconds
    return np.asarray(ends | is_late | (caller is not None and caller.wants_end()))

"""SciPy's forms of callback, and their way past the cache of compiled solves."""

import contextlib
import dataclasses
import inspect
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from ..._loop.host.listener import Snapshot
from .arguments import accepts
from .results import OptimizeResult, is_concrete, on_host

Listener = Callable[[Snapshot], Any]
Fields = Callable[[Snapshot], dict[str, Any]]

_LISTENERS: dict[int, Listener] = {}
"""Those of the plain calls now running. Nested and concurrent calls take slots of their own."""


@dataclasses.dataclass(frozen=True)
class Callback:
    """It takes x, or a result if its one parameter is called `intermediate_result`."""

    function: Callable[..., Any]
    fields: Fields
    is_trust_constr: bool = False
    """That method alone passes both x and the result, and stops when it gets True back."""

    def __call__(self, seen: Snapshot) -> Any:
        if _parameters(self.function) == ["intermediate_result"]:
            answer = self.function(intermediate_result=self._result(seen))
        elif self.is_trust_constr and accepts(self.function, 2):
            answer = self.function(seen.x.copy(), self._result(seen))
        else:
            answer = self.function(seen.x)
        return answer if self.is_trust_constr else None

    def _result(self, seen: Snapshot) -> OptimizeResult:
        fields = jax.tree.map(on_host, self.fields(seen))
        return OptimizeResult(x=seen.x, nit=seen.step, nfev=seen.step + 1, **fields)


def _parameters(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # Some built-in functions have no signature.
        return []


def is_plain_call(evaluate: Callable[[], Any], *inputs: Any) -> bool:
    """Whether a solve will have ended when its call returns, and all its data are on hand.

    `evaluate` calls the user's functions, and is only traced, to find any tracers they capture.
    """
    return is_concrete((inputs, jax.make_jaxpr(evaluate)().consts, _traced_under_jit()))


@jax.jit
def _traced_under_jit() -> int:
    return 0


@contextlib.contextmanager
def relayed(listener: Listener | None, is_plain: bool) -> Iterator[Listener | None]:
    """What to give the solve as its `callback`.

    A compiled solve holds its callback, so each new one would compile again. A plain call's holds
    only a slot. A traced solve may run at any later time, and must hold the listener itself.
    """
    if listener is None or not is_plain:
        yield listener
        return
    slot = next(i for i in itertools.count() if _LISTENERS.setdefault(i, listener) is listener)
    try:
        yield _Relay(slot)
    finally:
        del _LISTENERS[slot]


@dataclasses.dataclass(frozen=True)
class _Relay:
    slot: int

    def __call__(self, seen: Snapshot) -> Any:
        # An exception may have taken the caller away, and then the solve should end.
        listener = _LISTENERS.get(self.slot)
        return listener is None or listener(seen)

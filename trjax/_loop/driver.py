"""The one driver. It takes a solve through its stages, in turn, until the status is settled.

The first stage runs the loop. Those after it judge where that has ended, and may send it off
again: from a lower point, in other units, or on the objective of another round.
"""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

from jax import Array

from .._linalg import loops
from .._linalg.control import when
from .._linalg.lanes import CHUNK, in_chunks
from .._results.status import RUNNING


class _HasStatus(Protocol):
    @property
    def status(self) -> Array: ...


S = TypeVar("S", bound=_HasStatus)


class Stage(NamedTuple, Generic[S]):
    advance: Callable[[S], S]
    is_due: Callable[[S], Array] | None = None
    """Under `vmap`, a stage that is due for no lane is skipped. None means always."""
    is_costly: bool = False
    """Whether to gather the lanes for which it is due, so that the others don't pay for it."""


def drive(stages: Sequence[Stage[S]], state: S) -> S:
    def turn(state: S) -> S:
        # Under `vmap` a lane that has ended still comes here.
        is_live = state.status == RUNNING
        for advance, is_due, is_costly in stages:
            if is_due is None:
                state = advance(state)
            elif is_costly:
                state = in_chunks(is_live & is_due(state), advance, state, CHUNK)
            else:
                state = when(is_live & is_due(state), advance, state)
        return state

    return loops.while_loop(lambda state: state.status == RUNNING, turn, state)

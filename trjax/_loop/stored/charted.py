"""The state on manifolds: the point, and in `memory` a chart's centre and a state in that chart."""

import dataclasses
from typing import Any

from ..._linalg.tree import Vector
from .state import State, check_state


def wrap(inner: State, centre: Vector, point: Vector) -> State:
    absent: Any = None
    return State(
        inner.version, point, inner.value, absent, absent, absent, (centre, inner), None, None
    )


def is_charted(state: State) -> bool:
    memory = getattr(state, "memory", None)
    return type(memory) is tuple and len(memory) == 2 and isinstance(memory[1], State)


def unwrap(state: State, like: Vector) -> tuple[Vector, State]:
    """The centre, and the state in its chart."""
    check_state((state.x, state.memory[0]) if is_charted(state) else None, (like, like))
    centre, inner = state.memory
    return centre, dataclasses.replace(inner, version=state.version)

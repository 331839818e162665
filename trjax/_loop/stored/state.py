"""Format 1 of the stored state. Its leaves never change, so a few hold more than one thing.

No working code reads it. It is made from a `Run` at the end of a call, and read at the start.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import tree
from ..._linalg.control import count
from ..._linalg.precision import TIGHT
from ..._linalg.tree import Vector
from ..._subproblem.base import Hint
from ..records import Records
from ..run import Run, SecondOrder
from ..trust_region import TrustRegion

FORMAT_VERSION = 1
BLANK_VERSION = -1
"""Of a state that holds nothing, and so starts a solve afresh."""
_HUGE = 2**30
"""The most that a stored count may be, so that it can't overflow. As `idle` it marks a tail."""
_STEEPER = 100
"""A slope that has grown this much shows that a finished problem has changed."""


class Progress(NamedTuple):
    """The stored form of `Records`."""

    value: Array
    slope: Array
    radius: Array
    idle: Array
    age: Array
    extent: Array
    first_value: Array
    first_slope: Array
    first_length: Array

    @staticmethod
    def of(records: Records, has_run_off: Array) -> "Progress":
        return Progress(*records._replace(idle=jnp.where(has_run_off, _HUGE, records.idle)))

    @property
    def has_run_off(self) -> Array:
        return self.idle >= _HUGE


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """Everything that a later call needs to go on as if there had been no pause.

    It is a pytree of arrays, whose leaves are a [stored format](training.md#checkpoints).
    """

    version: Array
    x: Vector
    value: Array
    radius: Array
    forcing: Array
    progress: Progress
    memory: Any
    warm: Any
    second_order: SecondOrder | None
    schedule: Any = None

    def __eq__(self, other: object) -> Any:
        return eqx.tree_equal(self, other)

    def moved_to(self, x: Any) -> "State":
        """The same with another point, shaped like `sol.x`, such as a shifted plan."""
        leaves = jax.tree.leaves(eqx.filter(x, eqx.is_array_like))
        if [np.shape(leaf) for leaf in leaves] != [leaf.shape for leaf in self.x]:
            raise ValueError(
                "`moved_to` needs real arrays with the structure and shapes of `sol.x`."
            )
        pairs = zip(leaves, self.x, strict=True)
        return dataclasses.replace(self, x=[jnp.asarray(new, old.dtype) for new, old in pairs])


def store(run: Run, schedule: Any = None) -> State:
    forcing, warm, second_order = run.forcing, run.warm, run.second_order
    if isinstance(warm, Hint):
        # The format has no leaf for it. Its solver needs no forcing, so it goes there, negated.
        forcing, warm = jnp.where(jnp.isnan(warm.value), forcing, -warm.value), None
    if second_order is not None:
        effort = jnp.minimum(second_order.earlier_effort, _HUGE)
        second_order = second_order._replace(earlier_effort=effort)
    progress = Progress.of(run.records, run.has_run_off)
    kept = run.radius, forcing, progress, run.memory, warm, second_order, schedule
    return State(count(FORMAT_VERSION), *run.point[:2], *kept)


def resume(method: TrustRegion, fresh: Run, state: State) -> tuple[Run, Array]:
    """The stored run, and whether its objective is still the same. `fresh` starts at its point."""
    point, progress, objective = fresh.point, state.progress, method.objective
    is_same = jnp.abs(point.value - state.value) <= objective.eps**TIGHT * jnp.abs(point.value)
    is_same &= progress.age >= 0  # Earlier releases marked a start that had failed in this way.
    had_ended = progress.idle >= method.plan.stopping.patience
    # A change can leave the value alone, as when a bound is lifted.
    is_same &= ~had_ended | (fresh.slope <= _STEEPER * progress.slope)
    has_hint, warm = state.forcing <= 0, state.warm
    if isinstance(fresh.warm, Hint):
        warm = Hint(jnp.where(has_hint, -state.forcing, fresh.warm.value))
    run = fresh._replace(
        # The radius of a finished solve reflects rounding, and says nothing about a new problem.
        radius=jnp.where(had_ended & ~is_same, 0, state.radius),
        forcing=jnp.where(is_same & ~has_hint, state.forcing, fresh.forcing),
        records=tree.where(is_same, Records(*progress), fresh.records),
        memory=method.plan.method.resume(objective, point, state.memory),
        warm=warm,
        second_order=tree.where(is_same, state.second_order, fresh.second_order),
        has_run_off=is_same & progress.has_run_off,
    )
    return run, is_same


def check_state(given: Any, expected: Any) -> None:
    if _signature(given) != _signature(expected):
        raise ValueError(
            "`state` doesn't fit this call. Pass the `state` of a solution that had the same "
            "`method` and constraints, and an `x0` of the same structure, shapes and dtype."
        )


def _signature(value: Any) -> Any:
    leaves, structure = jax.tree.flatten(value)
    return structure, [(getattr(x, "shape", None), getattr(x, "dtype", None)) for x in leaves]

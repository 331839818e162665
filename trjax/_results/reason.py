"""Which test ended a solve, and what to tell the user."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import tree
from .status import Status

_LARGE_PART = 0.1


class Reason(enum.IntEnum):
    """The test that ended a solve. Each belongs to one `Status`, as [listed](stopping.md#reasons).

    Results hold it as an integer array, so compare with `==`.
    """

    # The first are those that a status has if nothing more is known, with the same codes.
    NO_DESCENT = 0
    MAX_STEPS = 1
    NO_PROGRESS = 2
    NONFINITE = 3
    UNBOUNDED = 4
    CONFLICTING_CONSTRAINTS = 5
    INVALID_INPUT = 6
    STOPPED = 7
    NEWTON_STEP = 8
    WITHIN_TOLERANCE = 9
    VANISHED = 10
    NO_ROOT = 11
    NOT_VANISHED = 12
    RAN_OFF = 13
    NO_EFFECT = 14
    KINK = 15
    DOMAIN_EDGE = 16
    WRONG_GRADIENT = 17
    ILL_CONDITIONED = 18
    NO_MULTIPLIERS = 19
    TOLERANCE_TOO_TIGHT = 20
    POLE = 21


_STATUSES = np.array(
    [*Status, *[Status.CONVERGED] * 3, Status.INFEASIBLE, *[Status.STALLED] * 10], np.int32
)


def status_of(reason: Any) -> Any:
    return jnp.asarray(_STATUSES)[reason] if isinstance(reason, Array) else _STATUSES[reason]


class Finding(NamedTuple):
    reason: Array
    suspects: Any
    """Flags for the variables at fault, shaped like x."""

    @staticmethod
    def of(reason: Array | int, x: Any) -> "Finding":
        """With no suspects."""
        none = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, bool), x)
        return Finding(jnp.asarray(reason, jnp.int32), none)

    @staticmethod
    def along(reason: Array, way: Any) -> "Finding":
        """The suspects are the variables that have a large part in this direction."""
        least = _LARGE_PART * tree.max_abs(way)
        return Finding(reason, jax.tree.map(lambda leaf: jnp.abs(leaf) > least, way))

    def reason_for(self, status: Array) -> Array:
        """A finding holds only while the solve has the status that it explains."""
        return jnp.where(status_of(self.reason) == status, self.reason, status)

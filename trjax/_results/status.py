"""How a solve ended."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """The outcome of a solve. Results hold it as an integer array, so compare with `==`."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    INVALID_INPUT = 6
    STOPPED = 7


RUNNING = -1
"""A solve that goes on."""
RAN_OFF, NO_ROOT, NOT_VANISHED = range(len(Status), len(Status) + 3)
"""Kinds of status that have messages of their own."""
_KINDS = {RAN_OFF: Status.STALLED, NO_ROOT: Status.INFEASIBLE, NOT_VANISHED: Status.STALLED}
REASONS = (*Status, *_KINDS)

_MESSAGES: dict[int, str] = {
    Status.CONVERGED: "The optimality test holds.",
    Status.MAX_STEPS: (
        "The step limit came first. Raise `max_steps`, or pass a solution's `state` back."
    ),
    Status.STALLED: (
        "Progress ended before the optimality test held. If the data lie far from 0 or differ "
        "in size, centre and scale them, or use float64, which needs `jax_enable_x64`. Otherwise "
        "the function may be noisy, not smooth, or at odds with its derivatives, or `gtol` may be "
        "beyond this dtype."
    ),
    Status.NONFINITE: (
        "The start, or the function or its derivatives there, held NaN or infinity. "
        "Check the data, and start inside the function's domain."
    ),
    Status.UNBOUNDED: "The function seems to have no lower bound. Check its sign.",
    Status.INFEASIBLE: (
        "The constraints could not be met near this point. Check them, or try another start."
    ),
    Status.INVALID_INPUT: (
        "An argument was out of range, such as a negative radius or tolerance, a norm that is not "
        "positive definite, a `LowRank` diagonal that is not positive, an indefinite Hessian "
        "for `CGPC`, or a `state` of another format version."
    ),
    Status.STOPPED: (
        "`callback`, `max_seconds` or Ctrl-C ended the solve. To go on, pass its `state` back."
    ),
    NO_ROOT: (
        "This is a local minimum of the residual's norm, but the residual isn't zero there. The "
        "equations may have no root, or none within `bounds`. Try another start."
    ),
    NOT_VANISHED: (
        "Progress ended before the residual vanished. It may only tend to zero as x grows, or be "
        "noisy or not smooth. Try another start, or give a `tol` that it can meet."
    ),
    RAN_OFF: (
        "x kept growing while the value only approached a limit, so there seems to be no "
        "minimiser, as in a logistic regression on separable classes. Add a penalty or `bounds`, "
        "or give `gtol` to accept a point where the gradient is small."
    ),
}


def first_status(*cases: tuple[Array, int], otherwise: Array | int) -> Array:
    """The status of the first case whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        status = jnp.where(condition, np.int32(code), status)
    return status


def describe(reason: Array | np.ndarray) -> str:
    """A concrete status or kind in words; for a batch, a line for each that occurs."""
    codes, counts = np.unique(np.asarray(reason), return_counts=True)
    if np.ndim(reason) == 0:
        return _MESSAGES[codes[0]]
    return "\n".join(
        f"{number} {Status(_KINDS.get(code, code)).name}: {_MESSAGES[code]}"
        for code, number in zip(codes, counts, strict=True)
    )

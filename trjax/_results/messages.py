"""A reason in words, with what to try."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from .reason import Reason, status_of
from .status import Status

_MOST_NAMED = 6
_FLOAT64 = " It may help to use float64, which needs `jax_enable_x64`."
_NEEDS_DIGITS = (Reason.NO_PROGRESS, Reason.ILL_CONDITIONED, Reason.TOLERANCE_TOO_TIGHT)

_MESSAGES = {
    Reason.NEWTON_STEP: "The optimality test holds: Newton's step is negligible.",
    Reason.NO_DESCENT: "The optimality test holds.",
    Reason.WITHIN_TOLERANCE: "The optimality test holds, to the tolerance that was given.",
    Reason.VANISHED: "Each equation holds to rounding.",
    Reason.MAX_STEPS: (
        "The step limit came first. Raise `max_steps`, or pass a solution's `state` back."
    ),
    Reason.NO_PROGRESS: (
        "Progress ended before the optimality test held. The functions may be noisy or not smooth. "
        "If the data lie far from 0 or differ in size, centre and scale them."
    ),
    Reason.ILL_CONDITIONED: (
        "Rounding hides the curvature along {}, so no minimiser can be confirmed. That is usual if "
        "the data lie far from 0 or are nearly collinear: centre and scale them."
    ),
    Reason.TOLERANCE_TOO_TIGHT: (
        "Progress ended before the tolerance was met. It may be below the rounding error, or the "
        "functions may be noisy or not smooth. Loosen it, or leave it out to have the cause sought."
    ),
    Reason.RAN_OFF: (
        "The value only approached a limit while {} kept growing or fading, so there seems to be "
        "no minimiser that way, as in a logistic regression on separable classes. Start elsewhere, "
        "add a penalty or a bound there, or give `gtol` to accept a small gradient."
    ),
    Reason.NO_EFFECT: (
        "The value doesn't respond to {} here, though it does elsewhere, so this is no minimiser. "
        "Start where each variable matters, as with a peak among the data."
    ),
    Reason.KINK: (
        "The function has a kink in {}, where its gradient jumps, as that of `abs` or `maximum` "
        "does. x may be no minimiser. Smooth the kink, or give a sum of |x| as `l1`. Any other "
        "|w| is u + v, with w = u − v and both at least 0."
    ),
    Reason.DOMAIN_EDGE: (
        "The way down, along {}, leads to where the function is NaN or infinite. Keep x inside its "
        "domain with a bound there, or change the variables."
    ),
    Reason.POLE: (
        "The value still changes with the last digits of {}, as where a logarithm or a quotient "
        "falls without limit at a bound or a constraint. There seems to be no minimiser there."
    ),
    Reason.WRONG_GRADIENT: (
        "The gradient in {} disagrees with the function's values. Check any derivative that was "
        "written by hand, and look for `stop_gradient`, rounding to integers, or noise."
    ),
    Reason.NO_MULTIPLIERS: (
        "x is feasible and may be the solution, but no multiplier seems to exist for {}. The "
        "gradients of the active constraints vanish or are dependent there, as that of c² = 0 is. "
        "Restate them so that they have a slope."
    ),
    Reason.NONFINITE: (
        "The start, or the function or its derivatives there, held NaN or infinity. "
        "Check the data, and start inside the function's domain."
    ),
    Reason.UNBOUNDED: "The function seems to have no lower bound along {}. Check its sign.",
    Reason.CONFLICTING_CONSTRAINTS: (
        "No point near this one meets {}. Check the constraints and any bounds for a conflict, or "
        "try another start."
    ),
    Reason.INVALID_INPUT: (
        "An argument was out of range, such as a negative radius or tolerance, a norm that is not "
        "positive definite, a `LowRank` diagonal that is not positive, an indefinite Hessian "
        "for `CGPC`, or a `state` of another format version."
    ),
    Reason.STOPPED: (
        "`callback`, `max_seconds` or Ctrl-C ended the solve. To go on, pass its `state` back."
    ),
    Reason.NO_ROOT: (
        "This is a local minimum of the residual's norm, but {} isn't zero there. The equations "
        "may have no root, or none within any bounds. Try another start."
    ),
    Reason.NOT_VANISHED: (
        "Progress ended before {} vanished. It may only tend to zero as x grows, or be noisy or "
        "not smooth. Try another start, or give a `tol` that it can meet."
    ),
}
_UNNAMED = {
    Reason.CONFLICTING_CONSTRAINTS: "all the constraints",
    Reason.NO_MULTIPLIERS: "a constraint",
    Reason.NO_ROOT: "the residual",
    Reason.NOT_VANISHED: "the residual",
}


def describe(reason: Array | np.ndarray, names: Sequence[str] = (), is_single: bool = False) -> str:
    """A concrete reason or status in words; for a batch, a line for each that occurs.

    `names` are those of the things at fault, and `is_single` says that x is in float32.
    """
    codes, counts = np.unique(np.asarray(reason), return_counts=True)
    if np.ndim(reason) == 0:
        return _message(Reason(codes[0]), names, is_single)
    return "\n".join(
        f"{number} {Status(status_of(code)).name}: {_message(Reason(code), (), is_single)}"
        for code, number in zip(codes, counts, strict=True)
    )


def _message(reason: Reason, names: Sequence[str], is_single: bool) -> str:
    subject = _listed(names) if names else _UNNAMED.get(reason, "part of x")
    return _MESSAGES[reason].format(subject) + _FLOAT64 * (is_single and reason in _NEEDS_DIGITS)


def _listed(names: Sequence[str]) -> str:
    *first, last = names[:_MOST_NAMED]
    if len(names) > _MOST_NAMED:
        return f"{', '.join(first)} and more"
    return f"{', '.join(first)} and {last}" if first else last

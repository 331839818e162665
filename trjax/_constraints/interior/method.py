"""The interior method, as users name it."""

from typing import Any

import equinox as eqx
import numpy as np
from jax.core import Tracer
from jax.typing import ArrayLike

from ..._linalg.sparse.pattern import AUTO, is_auto


class InteriorPoint(eqx.Module):
    """A primal-dual interior trust-region method, the default for general constraints.

    Each step solves Coleman and Hempel's penalty system, with the Hessian of the Lagrangian, on a
    barrier that is shifted as Lu and Monteiro's is. For `least_squares` the objective's part of
    that Hessian is JᵀJ. A multiple of the identity keeps the tangential step within the region, and
    a funnel on the violation (Kiessling, Leyffer and Vanaret) accepts it. Where no step is
    accepted, the violation is minimised alone. The last steps are Newton's on the active set, so
    active variables end on their bounds and inactive multipliers at zero.

    It takes ideas from those papers, and is neither's method. The penalty only makes the system
    definite, and refinement removes its effect. The barrier's weight follows Mehrotra's predictor,
    with no multiplier in it. A rejected step is halved.

    Where the jaxprs show a quadratic program, its matrices are formed once. If it is convex, the
    steps are then Mehrotra's alone, with no radius or funnel, and don't depend on `x0`.

    The matrices are dense for a few variables, and otherwise sparse if the program shows them to
    be. With no pattern and more than 5,000 variables the call raises. `linear_equality` joins
    `equality`, and so holds only at the solution.

    Args:
        sparsity: "auto" lets the search for patterns read concrete integer `args`, and go on for
            longer. New values of those then compile the call again.
        smoothing: A μ > 0, in the objective's units. Derivatives are then those of the minimiser of
            f − μ Σ log s over the bounds and inequalities s, so they pass through active and
            inactive ones alike. The solution itself stays exact.
    """

    pattern: str | None
    smoothing: ArrayLike | None = None

    def __init__(self, *, sparsity: str | None = None, smoothing: ArrayLike | None = None) -> None:
        if not (sparsity is None or is_auto(sparsity)):
            raise ValueError(
                f"`InteriorPoint` finds its patterns itself: `sparsity` must be {AUTO!r} or None."
            )
        if not (
            smoothing is None or isinstance(smoothing, Tracer) or 0 < np.asarray(smoothing) < np.inf
        ):
            raise ValueError(
                f"`InteriorPoint(smoothing={smoothing})`: give a positive, finite number."
            )
        self.pattern, self.smoothing = sparsity, smoothing

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release has no smoothing."""
        vars(self).update({"smoothing": None, **state})

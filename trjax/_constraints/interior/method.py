"""The interior method, as users name it."""

import equinox as eqx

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

    The matrices are dense for a few variables, and otherwise sparse if the program shows them to
    be. With no pattern and more than 5,000 variables the call raises. `linear_equality` joins
    `equality`, and so holds only at the solution.

    Args:
        sparsity: "auto" lets the search for patterns read concrete integer `args`, and go on for
            longer. New values of those then compile the call again.
    """

    pattern: str | None

    def __init__(self, *, sparsity: str | None = None) -> None:
        if not (sparsity is None or is_auto(sparsity)):
            raise ValueError(
                f"`InteriorPoint` finds its patterns itself: `sparsity` must be {AUTO!r} or None."
            )
        self.pattern = sparsity

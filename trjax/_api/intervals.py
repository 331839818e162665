"""What `profile` returns."""

import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from .._results.base import MOST_ROWS, AbstractResult, Table
from .._results.names import entries
from .._results.reason import Reason
from .table import with_error

# A reason serves only as a code, which has the right status.
_MESSAGES = {
    Reason.NO_DESCENT: "Each end is a crossing of the threshold, a limit, or open.",
    Reason.NO_EFFECT: (
        "The search has met a lower value than the solution's, so these intervals don't hold. "
        "Solve again from this result's `x`."
    ),
    Reason.RAN_OFF: "The solution itself is no success, so these intervals don't hold.",
    Reason.NO_PROGRESS: (
        "The ends that are NaN were not found, as a refit there has failed. Give `bounds` that "
        "keep the variables where the function is finite and smooth."
    ),
    Reason.ILL_CONDITIONED: (
        "Rounding hides the rise of the objective. Subtract its large constant terms before they "
        "are summed, or use float64."
    ),
    Reason.INVALID_INPUT: (
        "The objective at the solution isn't the solution's `value`. Give `profile` the function, "
        "`args`, `loss`, `loss_scale` and `mask` that the solve had."
    ),
}


class Profile(AbstractResult):
    """The result of `profile`. The first five fields have the structure of `of(x)`.

    Attributes:
        estimate: The quantities at the solution.
        lower: The lower end of each interval. It is −inf if that side is open, and NaN if the end
            was not found.
        upper: The upper end, likewise.
        lower_at_limit: Whether a bound or a constraint has ended the interval there.
        upper_at_limit: Likewise.
        found_lower: Whether the search has met a lower value than the solution's.
        x: The point with the least value that it has met.
        value: The objective there.
        status: A `Status` code. `CONVERGED` needs a solution that is a success, every end found or
            open, and no lower value.
        threshold: The rise at the ends, in χ² or −2 log L. It is 1 for one standard deviation.
        grid: With `points`, values of each quantity along a last axis, in ascending order.
        rise: The profile's rise at each of those.
        contour: With `contour`, points round the joint region of two quantities, one in each row.
            One in a direction where the region is open is NaN.
    """

    estimate: Any
    lower: Any
    upper: Any
    lower_at_limit: Any
    upper_at_limit: Any
    found_lower: Array
    x: Any
    value: Array
    status: Array
    threshold: Array
    grid: Any
    rise: Any
    contour: Array | None
    _cause: Array

    @property
    def message(self) -> str:
        """The status in words, with what to try. Read it outside `jit`."""
        return "\n".join(_MESSAGES[Reason(code)] for code in np.unique(self._cause))

    def _reason(self) -> Array:
        return self._cause

    def _messages(self) -> list[str]:
        return [_MESSAGES.get(reason, "") for reason in Reason]

    def _summary(self) -> dict[str, Any]:
        ends = {"lower": self.lower, "upper": self.upper} if self.status.ndim else {}
        return {"threshold": self.threshold, **ends}

    def _table(self) -> Table:
        fields = self.estimate, self.lower, self.upper, self.lower_at_limit, self.upper_at_limit
        rows = []
        for (name, value), *others in itertools.islice(
            zip(*map(entries, fields), strict=True), MOST_ROWS
        ):
            low, high, *limits = (number for _, number in others)
            width = max([gap for gap in (value - low, high - value) if gap < np.inf], default=0)
            ends = [
                "open" if np.isinf(end) else with_error(end, width) + " (limit)" * bool(is_limit)
                for end, is_limit in zip((low, high), limits, strict=True)
            ]
            gaps = [f"{end - value:+.3g}" for end in (low, high)]
            rows.append([name, with_error(value, width), *gaps, *ends])
        size = sum(leaf.size for leaf in jax.tree.leaves(self.estimate))
        return Table(["name", "value", "minus", "plus", "lower", "upper"], rows, size)

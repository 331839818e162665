"""What a review is told, and what it finds."""

from typing import NamedTuple

from jax import Array

from ..._linalg import tree
from ..._linalg.tree import Vector
from ..._models.objective import Point
from ..._results.reason import Finding, Reason, status_of
from ..._results.status import Status

MAX_DESCENTS = 20
"""A solve that needs the test to find its way this often has stalled."""
CREEPING = 3
"""A regular minimiser would have been reached by this many descents."""


class Past(NamedTuple):
    """What the solve has been through."""

    start: Vector
    effort: Array
    """Its gradients and products."""
    descents: Array
    first_value: Array
    has_ended: Array
    """If not, the solve is only slow, and wants a step only if that ends its crawl."""
    own_share: tree.Scalar = 1
    """The part of the curvature that is the problem's, where a penalty makes up the rest."""


class Review(NamedTuple):
    finding: Finding
    has_descent: Array
    is_faint: Array
    """Whether both the value and the step are next to nothing, as near a degenerate minimiser."""
    point: Point
    """The lower point if there is descent, and otherwise the one reviewed."""
    evaluations: Array
    products: Array
    is_lowest: Array
    """Whether there is nothing more to gain, even if a penalty's rounding spoils the gradient."""

    @property
    def passed(self) -> Array:
        return status_of(self.finding.reason) == Status.CONVERGED

    @property
    def runs_off(self) -> Array:
        return (self.finding.reason == Reason.RAN_OFF) | (self.finding.reason == Reason.NO_EFFECT)

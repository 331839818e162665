"""What a trust-region solve carries from one step to the next."""

from typing import Any, NamedTuple

from jax import Array

from .._linalg.tree import Vector
from .._manifolds.chart import Centre
from .._models.objective import Point
from .records import Records
from .watch import Log


class SecondOrder(NamedTuple):
    """What the loop remembers only for a method that has the true Hessian."""

    stretch: Array
    """The factor on the next interior step."""
    earlier_effort: Array
    """The subproblem iterations so far, which size the search for negative curvature."""
    is_escaping: Array
    """Whether the radius has already been opened for a way off this saddle."""


class Run(NamedTuple):
    point: Point
    grad_norm: Array
    slope: Array
    """The gradient's max norm in the model's units."""
    radius: Array
    """0 until the first model has suggested one."""
    forcing: Array
    """The relative residual to ask of the next subproblem."""
    records: Records
    memory: Any
    """The method's."""
    warm: Any
    """The solver's."""
    second_order: SecondOrder | None
    caution: Vector | None
    """In a box, flags for the variables on whose bound the function has not been finite."""
    ratio: Array
    accepted: Array
    """Of the last step tried."""
    has_run_off: Array
    """Whether a review has found x far out on a tail. No later one may call it a minimiser."""
    log: Log
    status: Array
    centre: Centre | None = None
    """On manifolds, that of the chart in which the point is."""
    anchor: Any = None
    """The watchdog's, while the loop runs."""

    def noting(self, **changes: Array) -> "Run":
        assert self.second_order is not None
        return self._replace(second_order=self.second_order._replace(**changes))

    def spend(self, **work: Array | int) -> "Run":
        return self._replace(log=self.log.spend(**work))

    def without_model(self) -> "Run":
        """A fit's point holds a factor of its Jacobian, which only the loop needs."""
        return self._replace(point=Point(*self.point[:3]))

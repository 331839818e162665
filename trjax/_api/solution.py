"""What a minimisation returns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._loop.progress import has_run_off
from .._loop.state import State, Stats
from .._loop.watch import History
from .._results.base import AbstractResult
from .._results.status import RAN_OFF, Status


class Multipliers(eqx.Module):
    """Lagrange multipliers, each shaped like its constraint, or None if that is absent.

    At a solution ∇f = Σ λᵢ∇cᵢ + `lower` − `upper`, where the sum runs over the first three fields.
    Those of inequalities and bounds are at least zero, and zero where they are inactive.
    """

    equality: Any
    inequality: Any
    linear_equality: Any
    lower: Any
    upper: Any


class Solution(AbstractResult):
    """The result of `minimize`.

    Attributes:
        x: The best point found, with the structure of `x0`.
        value: The objective at `x`.
        grad: Its gradient at `x`, as `jax.grad` would give it.
        aux: With `has_aux`, the objective's second output at `x`.
        multipliers: The `Multipliers`, or None for an unconstrained problem.
        violation: The most by which `x` misses any constraint.
        status: A `Status` code.
        stats: The work done in this call.
        history: The `History`, if one was asked for.
        state: Pass it back as `state=` to resume.
    """

    x: Any
    value: Array
    grad: Any
    aux: Any
    multipliers: Multipliers | None
    violation: Array
    status: Array
    stats: Stats
    history: History | None
    state: State

    def _reason(self) -> Array:
        if self.state is None:
            return self.status
        ran_off = (self.status == int(Status.STALLED)) & has_run_off(self.state.progress)
        return jnp.where(ran_off, RAN_OFF, self.status)

    def _summary(self) -> dict[str, Any]:
        return {
            "x": self.x,
            "value": self.value,
            "violation": None if self.multipliers is None else self.violation,
            "steps": self.stats.steps,
            "grad_evals": self.stats.grad_evals,
            "hvp_evals": self.stats.hvp_evals,
        }


class LeastSquaresSolution(Solution):
    """The result of `least_squares`: a `Solution` with three more fields.

    Attributes:
        residual: The residual at `x`.
        covariance: On request, an (n, n) matrix on the flattened variables. One that the data don't
            determine has infinite variance and NaN covariances. One on a bound counts as fixed.
        standard_errors: The roots of its diagonal, with the structure of `x`.
    """

    residual: Any
    covariance: Array | None
    standard_errors: Any

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"standard_errors": self.standard_errors}

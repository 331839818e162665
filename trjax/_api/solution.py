"""What a minimisation returns."""

from typing import Any

import equinox as eqx
from jax import Array

from .._loop.state import State, Stats
from .._status import Status, describe


class Multipliers(eqx.Module):
    """Lagrange multipliers, each shaped like its constraint, or None if there is no such constraint.

    At a solution ∇f = Σ λᵢ∇cᵢ + `lower` − `upper`, where the sum runs over the first three fields.
    Those of inequalities and bounds are at least zero, and zero where they are inactive.
    """

    equality: Any
    inequality: Any
    linear_equality: Any
    lower: Any
    upper: Any


class Solution(eqx.Module):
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
    state: State

    @property
    def success(self) -> Array:
        """Whether the optimality test holds at `x`."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """The status in words. It needs a concrete result, so read it outside `jit`."""
        return describe(self.status)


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

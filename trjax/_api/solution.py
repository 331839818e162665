"""What a solve returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._inputs.tracing.compiled import evaluated
from .._loop.stored.state import State
from .._loop.watch import History, Stats
from .._results.base import AbstractResult, Table
from .._results.messages import describe
from .._results.reason import Reason
from .._results.status import Status, first_status
from .._uncertainty.spread import Spread
from .diagnosis import Suspects, locate
from .table import by_tree, error_table
from .uncertainty import Uncertainty

_SPELLINGS = {
    "fun": "`value`, or `residual` for a fit or a root",
    "cost": "`value`",
    "jac": "`grad`, or `jacobian` from `least_squares(..., jacobian=True)`",
    "params": "`x`",
    "result": "`status`, `success` or `message`",
    "nit": "`stats.steps`",
    "nfev": "`stats.value_evals`",
    "njev": "`stats.grad_evals`",
    "nhev": "`stats.hvp_evals`",
    "maxcv": "`violation`",
    "pcov": "`covariance`, from `least_squares(..., covariance=True)`",
    "hess_inv": "`covariance`, from `minimize(..., covariance=True)`, or `trjax.scipy.minimize`",
    "errors": "`standard_errors`, from a call with `covariance=True`",
}


class _AbstractSolution(AbstractResult):
    reason: Array = eqx.field(default=None, kw_only=True)
    _suspects: Suspects | None = eqx.field(default=None, kw_only=True, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks some fields."""
        absent = {field.name: None for field in dataclasses.fields(self)}
        vars(self).update({**absent, "reason": self._plain_reason(state["status"]), **state})

    def _plain_reason(self, status: Array) -> Array:
        return status

    def __getattr__(self, name: str) -> Any:
        hint = f" Use {_SPELLINGS[name]}." if name in _SPELLINGS else ""
        raise AttributeError(f"A `{type(self).__name__}` has no attribute `{name}`.{hint}")

    @property
    def message(self) -> str:
        """The reason in words, with what is at fault and what to try. Read it outside `jit`."""
        reason, names = np.asarray(self._reason()), []
        if reason.ndim == 0 and reason == Reason.NONFINITE and (place := self._diagnosis()):
            return place
        if reason.ndim == 0 and self._suspects is not None:
            names = self._suspects.names(Reason(int(reason)))
        leaves = jax.tree.leaves(eqx.filter(vars(self)["x"], eqx.is_inexact_array))
        return describe(reason, names, any(np.finfo(leaf.dtype).bits < 64 for leaf in leaves))

    def _reason(self) -> Array:
        return self.status if self.reason is None else self.reason

    def _diagnosis(self) -> str | None:
        fields = vars(self)
        has_value = np.isfinite(fields.get("value", np.nan))
        return locate(
            fields["x"],
            grad=fields["grad"] if has_value else None,
            residual=fields.get("residual"),
            row=-1 if fields.get("_row") is None else int(fields["_row"]),
        )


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


@evaluated
def _correlation(spread: Spread) -> Array:
    correlate = Spread.correlation
    for _ in spread.factor.shape:
        correlate = jax.vmap(correlate)
    return correlate(spread)


class Solution(_AbstractSolution):
    """The result of `minimize`.

    Attributes:
        x: The best point found, with the structure of `x0`.
        value: The objective at `x`.
        grad: Its gradient at `x`, as `jax.grad` would give it.
        aux: With `has_aux`, the objective's second output at `x`.
        multipliers: The `Multipliers`, or None for an unconstrained problem.
        violation: The most by which `x` misses any constraint.
        status: A `Status` code.
        reason: A `Reason` code, for the test that ended the solve.
        stats: The work done in this call.
        history: The `History`, if one was asked for.
        state: Pass it back as `state=` to resume.
        covariance: On request, an (n, n) matrix on the flattened variables, and else None. One that
            the data don't determine has infinite variance and NaN covariances. One that is fixed or
            on a bound has zeros.
        standard_errors: The roots of its diagonal, with the structure of `x`.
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
    _uncertainty: Uncertainty | None = eqx.field(default=None, kw_only=True, repr=False)

    def __getattr__(self, name: str) -> Any:
        # A fit has these as fields, in places that its constructor and stored results depend on.
        if name in ("covariance", "standard_errors"):
            return self._uncertainty and getattr(self._uncertainty, name)
        return super().__getattr__(name)

    @property
    def covariance_tree(self) -> Any:
        """The covariance in blocks, as `jax.hessian` has them: `sol.covariance_tree["a"]["b"]`."""
        return None if self.covariance is None else by_tree(self.covariance, self.standard_errors)

    @property
    def correlation(self) -> Any:
        """The correlations, indexed like `covariance_tree`. For a vector x they are a matrix."""
        if self._uncertainty is None:
            return None
        return by_tree(_correlation(self._uncertainty.spread), self.standard_errors)

    def _table(self) -> Table | None:
        return self._uncertainty and error_table(self.x, self._uncertainty)

    def _summary(self) -> dict[str, Any]:
        return {
            "x": self.x,
            "standard_errors": self.standard_errors,
            "value": self.value,
            "violation": None if self.multipliers is None else self.violation,
            "steps": self.stats.steps,
            "grad_evals": self.stats.grad_evals,
            "hvp_evals": self.stats.hvp_evals,
        }


class LeastSquaresSolution(Solution):
    """The result of `least_squares`: a `Solution` with two more fields.

    Attributes:
        residual: The residual at `x`.
        jacobian: On request, its (m, n) Jacobian there, on all the flattened variables.
    """

    residual: Any
    covariance: Array | None
    standard_errors: Any
    _row: Array | None = None
    """The entry of the residual that `message` blames for a `NONFINITE` start."""
    jacobian: Array | None = None


class RootSolution(_AbstractSolution):
    """The result of `root`.

    Attributes:
        x: The root, or else the point with the least residual, with the structure of `x0`.
        residual: The function's result at `x`.
        aux: With `has_aux`, its second output.
        status: A `Status` code. `INFEASIBLE` is a local minimum of the residual that isn't zero.
        reason: A `Reason` code, for the test that ended the solve.
        stats: The work done in this call.
        history: The `History` of half the squared residual, if one was asked for.
        state: Pass it back as `state=` to resume.
    """

    x: Any
    residual: Any
    aux: Any
    status: Array
    stats: Stats
    history: History | None
    state: State
    _row: Array | None = None

    def _plain_reason(self, status: Array) -> Array:
        return first_status(
            (status == int(Status.STALLED), Reason.NOT_VANISHED),
            (status == int(Status.INFEASIBLE), Reason.NO_ROOT),
            otherwise=status,
        )

    def _summary(self) -> dict[str, Any]:
        return {"x": self.x, "residual": self.residual, "steps": self.stats.steps}

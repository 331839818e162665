"""The multiplier methods. Each replaces a constraint c by a term ψ(c) in the objective.

The multiplier's new estimate is −ψ′(c), in the convention ∇f = Σ λᵢ∇cᵢ.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from ..._models.base import AbstractMethod
from ..._models.newton import Newton
from ..._models.secant.limited_memory import LBFGS


class AbstractMultiplierMethod(eqx.Module):
    method: eqx.AbstractVar[AbstractMethod | None]
    mu: eqx.AbstractVar[float]

    keeps_multipliers: ClassVar[bool] = True
    is_barrier: ClassVar[bool] = False

    def __check_init__(self) -> None:
        name = type(self).__name__
        if self.method is not None and not isinstance(self.method, AbstractMethod):
            raise TypeError(
                f"`{name}` wraps a method such as `trjax.Newton()`, not {self.method!r}."
            )
        if not isinstance(self.mu, Tracer) and not np.all((self.mu > 0) & (self.mu < np.inf)):
            raise ValueError(f"`{name}(mu={self.mu})`: give a positive, finite number.")

    def default_method(self, has_functions: bool) -> AbstractMethod:
        return Newton()


class AugmentedLagrangian(AbstractMultiplierMethod):
    """The method of multipliers of Hestenes, Powell and Rockafellar.

    It is the default for constraints on very many variables with no sparsity.
    It minimises f − λ·c + ‖c‖²/2μ within the bounds, then updates λ, and lowers μ only while the
    violation falls slowly. With `Newton()`, up to 64 variables take `PenaltyExact` steps, and more
    run matrix-free.

    Attributes:
        method: What minimises each subproblem; by default `Newton()`.
        mu: The first μ, in units where f and each constraint have slope 1 at the start.
    """

    method: AbstractMethod | None = None
    mu: float = 0.01


class QuadraticPenalty(AbstractMultiplierMethod):
    """It minimises f + ‖c‖²/2μ within the bounds for μ → 0, with c cut off at 0 in an inequality.

    The violation is of order μ, so it needs steps that stay accurate as μ → 0. It has them with
    `Newton()` on up to 64 variables, where `PenaltyExact` is used. As in Coleman and Hempel's paper
    that gets ∇f and c apart, except in a step that has moved to a bound or keeps `linear_equality`.
    The multipliers are fitted by least squares, because −c/μ loses its digits.

    Attributes:
        method: What minimises each subproblem; by default `Newton()`.
        mu: The first μ, in units where f and each constraint have slope 1 at the start.
    """

    method: AbstractMethod | None = None
    mu: float = 0.01

    keeps_multipliers: ClassVar[bool] = False


class ModifiedBarrier(AbstractMultiplierMethod):
    """Polyak's modified barrier, as Lu and Monteiro (2006) run it, for bounds and inequalities.

    It minimises f − μ Σ λᵢ log(1 + cᵢ/μ), updates λ, and lowers μ while progress is slow. **It may
    evaluate the objective slightly outside the box**, usually by less than μ times the size of x.
    The point that it returns is inside. With bounds, the barrier's exact diagonal Hessian joins the
    model of f, and `LowRankExact` solves the steps of a limited-memory model.

    It departs from the paper in these ways. The barrier is continued by a quadratic below
    c = −μ/2, since a smaller μ could leave it undefined. μ, λ and the tolerances are relative to
    the start. The region is a ball. With a secant model and bounds alone, a round ends once its
    gradient is small beside its change in λ, which saves 40% of the evaluations. Variables whose
    multipliers show them to be active are put on their bounds before optimality is judged.
    Equalities get the terms of `AugmentedLagrangian`.

    Attributes:
        method: What minimises each subproblem. The default is `LBFGS()` for bounds alone, as in the
            paper, and `Newton()` with other constraints.
        mu: The first μ, in units where f and each constraint have slope 1 at the start.
    """

    method: AbstractMethod | None = None
    mu: float = 0.01

    is_barrier: ClassVar[bool] = True

    def default_method(self, has_functions: bool) -> AbstractMethod:
        return Newton() if has_functions else LBFGS()


class Terms(eqx.Module):
    """ψ, −ψ′ and ψ″, entry by entry."""

    value: Array
    multiplier: Array
    curvature: Array


def quadratic_terms(c: Array, multiplier: Array, softness: Array, is_equality: Array) -> Terms:
    pull = multiplier - c / softness
    is_active = is_equality | (pull > 0)
    # Written without the constant μλ²/2, which would swamp the changes in f.
    used = jnp.where(is_active, c, softness * multiplier)
    value = used * (0.5 * used / softness - multiplier)
    return Terms(value, jnp.where(is_active, pull, 0), jnp.where(is_active, 1 / softness, 0))


def barrier_terms(c: Array, multiplier: Array, width: Array) -> Terms:
    t = c / width
    inside, excess = jnp.maximum(t, -0.5), jnp.minimum(t + 0.5, 0)
    slope = 1 / (1 + inside)
    value = -multiplier * width * (jnp.log1p(inside) + 2 * excess * (1 - excess))
    return Terms(value, multiplier * (slope - 4 * excess), multiplier / width * slope**2)

"""The multipliers and the penalty: their start, their terms in the objective, and their update."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg import tree
from ..._linalg.control import count
from ..._linalg.precision import FINE, ROUGH
from ..._linalg.tree import Vector
from ..._loop.trust_region import TrustRegion
from ..affine import OnAffineSet
from ..audit import Conditions
from ..optimality import Units
from .estimates import units_at
from .merit import BoundBarrier, Merit, SecantWithBarrier, Weights, WithBoundBarrier
from .methods import AbstractMultiplierMethod
from .stopping import RelativeError

_ROUNDING = 10
"""An error of this many rounding units can't be lowered."""
_STUCK_RATE = 0.9
"""A round that leaves more than this part of the error is stuck."""
_CUT, _DEEP_CUT = 0.1, 0.01
"""The factors on μ after a slow round, and after one that is stuck far from the constraints."""


class Schedule(NamedTuple):
    """What the outer iteration keeps between rounds, and in a stored state."""

    units: Units
    mu: Array
    multipliers: Array
    bound_multipliers: tuple[Vector, Vector] | None
    error: Array
    """The last round's violation or complementarity gap, in `units`."""
    stuck: Array
    """The number of rounds in a row that have barely lowered it."""

    def without_past(self) -> "Schedule":
        return self._replace(error=jnp.full_like(self.error, jnp.inf), stuck=count())


class Penalties(NamedTuple):
    method: AbstractMultiplierMethod
    conditions: Conditions

    def first(self, x: Vector) -> Schedule:
        objective, constraints, _, _ = self.conditions
        units = units_at(objective, constraints, objective.evaluate(x))
        zero = jnp.zeros_like(units.length)
        schedule = Schedule(units, zero + self.method.mu, zero, None, zero + jnp.inf, count())
        return self.without_estimates(schedule, x)

    def without_estimates(self, schedule: Schedule, x: Vector) -> Schedule:
        units, bound_multipliers = schedule.units, None
        if self.method.is_barrier and self.conditions.box is not None:
            slopes = jax.tree.map(lambda size: units.value / size, self._sizes(units, x))
            bound_multipliers = (slopes, slopes)
        has_barrier = ~self.conditions.constraints.is_equality & self.method.is_barrier
        multipliers = jnp.where(has_barrier, units.multipliers, 0)
        return schedule._replace(multipliers=multipliers, bound_multipliers=bound_multipliers)

    def after_move(self, schedule: Schedule, x: Vector, *, was_stuck: Array) -> Schedule:
        """For a point that an audit has found. Stuck rounds let λ grow and μ fall for nothing."""
        mu = jnp.maximum(schedule.mu, _CUT * jnp.sqrt(schedule.mu * self.method.mu))
        eased = self.without_estimates(schedule, x)._replace(mu=mu)
        return tree.where(was_stuck, eased, schedule).without_past()

    def for_round(self, method: TrustRegion, schedule: Schedule) -> TrustRegion:
        """The method, with the round's objective in place of the plain one."""
        (objective, constraints, _, affine), plan = self.conditions, method.plan
        if constraints.size:
            keeps_terms = not self.method.keeps_multipliers
            objective = Merit(objective, constraints, self._weights(schedule), keeps_terms)
        if schedule.bound_multipliers is not None:
            objective = WithBoundBarrier(objective, self._barrier(schedule))
            if not plan.method.is_second_order:
                plan = plan._replace(method=SecantWithBarrier(plan.method, objective))
                if not constraints.size and affine is None:
                    stopping = RelativeError(**vars(plan.stopping), objective=objective)
                    plan = plan._replace(stopping=stopping)
        objective = objective if affine is None else OnAffineSet(objective, affine)
        return dataclasses.replace(method, objective=objective, plan=plan)

    def is_stuck(self, schedule: Schedule) -> Array:
        """Whether a run of stuck rounds has cut μ by more than the dtype has digits."""
        rounds = math.log(self.conditions.objective.eps ** (2 * FINE), _DEEP_CUT)
        return schedule.stuck >= math.ceil(rounds)

    def estimates(self, x: Vector, schedule: Schedule) -> tuple[Schedule, Array]:
        """The schedule with the new multipliers, and the violation or complementarity gap."""
        constraints, units = self.conditions.constraints, schedule.units
        c = constraints.function(x)
        multipliers = self._weights(schedule).terms(c, constraints).multiplier
        slack = jnp.where(constraints.is_equality, jnp.inf, multipliers / units.multipliers)
        error = tree.max_abs(jnp.minimum(c / units.constraints, slack))
        schedule = schedule._replace(multipliers=multipliers)
        if schedule.bound_multipliers is None:
            return schedule, error
        barrier = self._barrier(schedule)
        schedule = schedule._replace(bound_multipliers=barrier.terms(x).multiplier)
        gaps = jax.tree.map(jnp.minimum, *self._relative_to_bounds(x, schedule))
        return schedule, jnp.maximum(error, tree.max_abs(gaps))

    def following(
        self, old: Schedule, estimates: Schedule, error: Array, is_lost: Array, wanted_rate: float
    ) -> Schedule:
        eps, units = self.conditions.objective.eps, old.units
        # Below this the error is rounding, and a smaller μ would only make the rounds harder.
        matters = error > _ROUNDING * eps
        is_stuck = is_lost | (matters & (error > _STUCK_RATE * old.error))
        is_slow = matters & (
            (error > wanted_rate * old.error) | (not self.method.keeps_multipliers)
        )
        cut = jnp.where(is_slow | is_lost, _CUT, 1)
        cut = jnp.where(is_stuck & (error > eps**ROUGH), _DEEP_CUT, cut)
        multipliers = estimates.multipliers * self.method.keeps_multipliers
        bound_multipliers = estimates.bound_multipliers
        if self.method.is_barrier:
            # A barrier whose multiplier has vanished could never hold its constraint again.
            floored = jnp.maximum(multipliers, eps * units.multipliers)
            multipliers = jnp.where(self.conditions.constraints.is_equality, multipliers, floored)
            if bound_multipliers is not None:
                sizes = (self._sizes(units, bound_multipliers[0]),) * 2
                bound_multipliers = jax.tree.map(
                    lambda m, size: jnp.maximum(m, eps * units.value / size),
                    bound_multipliers,
                    sizes,
                )
        moved = old._replace(
            multipliers=multipliers, bound_multipliers=bound_multipliers, error=error
        )
        return tree.where(is_lost, old, moved)._replace(
            mu=old.mu * cut.astype(error.dtype), stuck=jnp.where(is_stuck, old.stuck + 1, 0)
        )

    def placed(self, x: Vector, schedule: Schedule) -> Vector:
        """x, with the variables that a barrier holds put on their bounds."""
        box = self.conditions.box
        if box is None or schedule.bound_multipliers is None:
            return x
        distances, pulls = self._relative_to_bounds(x, schedule)
        held = jax.tree.map(lambda d, pull: d <= jnp.minimum(pull, schedule.mu), distances, pulls)
        return jax.tree.map(
            lambda x, low, high, lower, upper: jnp.where(low, lower, jnp.where(high, upper, x)),
            x,
            *held,
            box.lower,
            box.upper,
        )

    def _weights(self, schedule: Schedule) -> Weights:
        units = schedule.units
        width = schedule.mu * units.constraints
        return Weights(
            schedule.multipliers,
            width / units.multipliers,
            width if self.method.is_barrier else None,
        )

    def _sizes(self, units: Units, like: Vector) -> Vector:
        return self.conditions.objective.rescale(tree.full_like(like, units.length))

    def _barrier(self, schedule: Schedule) -> BoundBarrier:
        box, multipliers = self.conditions.box, schedule.bound_multipliers
        assert box is not None and multipliers is not None
        return BoundBarrier(
            box, multipliers, tree.scale(schedule.mu, self._sizes(schedule.units, box.lower))
        )

    def _relative_to_bounds(self, x: Vector, schedule: Schedule) -> tuple[Any, Any]:
        """The distances from the bounds and their multipliers, both without units."""
        barrier, sizes = self._barrier(schedule), (self._sizes(schedule.units, x),) * 2
        pulls = tree.divide(tree.multiply(barrier.multipliers, sizes), schedule.units.value)
        return jax.tree.map(jnp.divide, barrier.distances(x), sizes), pulls

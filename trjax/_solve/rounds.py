"""A multiplier method's solve, from a request or a stored state to a result and the next state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._constraints.affine import AffineSet
from .._constraints.audit import Conditions, last_word
from .._constraints.multipliers.methods import AbstractMultiplierMethod
from .._constraints.multipliers.rounds import MultiplierStages, Rounds
from .._constraints.multipliers.schedule import Penalties
from .._constraints.optimality import active_constraints
from .._constraints.problem import Constraints, Problem
from .._implicit.minimizer import ActiveSet, Optimum
from .._linalg import tree
from .._loop.parts.domain import Domain
from .._loop.stored.extended import as_plain
from .._loop.stored.state import State, check_state, resume, store
from .._loop.trust_region import Limits, Plan, TrustRegion
from .request import Request, Result, first_unit, start_point

_GTOL_SHARE = 0.2
"""The part of `gtol` that a round's gradient may take up."""


class RoundsPlan(NamedTuple):
    method: AbstractMultiplierMethod
    inner: Plan
    wanted_rate: float
    """A round that leaves more than this part of the error lowers μ."""


def run_rounds(
    problem: Problem, plan: RoundsPlan, affine: AffineSet | None, request: Request
) -> Result:
    x, (gtol, max_steps, _) = start_point(problem, affine, request), request.limits
    none = Constraints(lambda x: jnp.zeros(0, tree.dtype(x)), 0, 0, "mixed")
    constraints, unit = problem.constraints or none, first_unit(problem.objective, x, None)
    domain = Domain() if plan.method.is_barrier else problem.box or Domain()
    limits = Limits(None if gtol is None else _GTOL_SHARE * gtol, max_steps)
    inner = TrustRegion(problem.objective, domain, plan.inner, limits, request.watch).in_unit(unit)
    penalties = Penalties(
        plan.method, Conditions(inner.objective, constraints, problem.box, affine)
    )

    point, schedule = inner.objective.first_order(x), penalties.first(x)
    run = inner.start(point, request.radius, request.valid, request.watch.empty_log(x))
    rounds = Rounds.first(run, schedule, point, jnp.zeros((), bool))
    if request.state is not None:
        resumed = _resumed(rounds, penalties, inner, request.state)
        rounds = tree.where(request.is_blank, rounds, resumed)
        if request.radius is not None:
            rounds = rounds._replace(run=rounds.run._replace(radius=request.radius))
    rounds = MultiplierStages(penalties, inner, plan.wanted_rate, gtol, x).solve(rounds)

    best, schedule = rounds.best, rounds.schedule
    active = ActiveSet(active_constraints(constraints, best, schedule.units))
    found = Optimum(*best.point[:3], best.errors.multipliers)
    run = rounds.run
    units = schedule.units
    finding = last_word(penalties.conditions, best, units, x, units.value, run.has_run_off)
    return Result(found, active, rounds.status, run.log, store(run, schedule), unit, finding)


def _resumed(first: Rounds, penalties: Penalties, inner: TrustRegion, given: State) -> Rounds:
    """A round that was cut short goes on, unless its objective has changed."""
    state, run = as_plain(given), first.run
    check_state(state, jax.eval_shape(store, run, first.schedule))
    schedule = state.schedule
    if state is not given:  # The interior method's μ is no penalty.
        schedule = schedule._replace(mu=first.schedule.mu)
    method = penalties.for_round(inner, schedule)
    # A barrier's iterate may lie outside the box.
    point = method.objective.first_order(state.x if penalties.method.is_barrier else run.point.x)
    fresh = method.start(point, None, jnp.ones((), bool), run.log)
    paused, is_same = resume(method, fresh, state)
    # The round itself makes the memory fit its objective.
    run = paused._replace(
        point=tree.where(is_same, point, run.point), memory=state.memory, status=run.status
    )
    schedule = tree.where(is_same, schedule, schedule.without_past())
    return Rounds.first(run, schedule, first.best.point, is_same)

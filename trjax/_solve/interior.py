"""An interior solve, from a request or a stored state to a result and the next state.

The state has the leaves of a multiplier method's, so that either can start from the other's point
and multipliers. In format 2 it also holds the whole of `Passes`, so that a paused solve goes on as
if there had been no pause.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._constraints.audit import Conditions, last_word
from .._constraints.interior.convex.quadratic import is_quadratic
from .._constraints.interior.convex.search import ABANDONED, Convex
from .._constraints.interior.convex.stage import solve_quadratic
from .._constraints.interior.iterate import POLISH
from .._constraints.interior.newton.forms import Form
from .._constraints.interior.passes import InteriorStages, Passes, Start
from .._constraints.interior.program import Program
from .._constraints.multipliers.methods import AugmentedLagrangian
from .._constraints.multipliers.schedule import Schedule
from .._constraints.optimality import active_constraints
from .._constraints.problem import Problem
from .._implicit.minimizer import ActiveSet, Optimum
from .._linalg import tree
from .._linalg.control import count
from .._linalg.precision import TIGHT
from .._linalg.tree import Vector
from .._loop.records import first_size
from .._loop.run import SecondOrder
from .._loop.stored.extended import EXTENDED_VERSION, ExtendedState, as_plain, extend, unpack
from .._loop.stored.state import FORMAT_VERSION, Progress, State, check_state
from .._loop.trust_region import FIRST_FORCING
from .._loop.watch import Row
from .._results.reason import Finding, Reason
from .._results.status import RUNNING, Status
from .request import Request, Result, first_unit, start_point


class InteriorPlan(NamedTuple):
    form: Form
    """That which the matrices take in this problem."""
    smoothing: ArrayLike | None = None


def run_interior(problem: Problem, form: Form, request: Request) -> Result:
    like, state, watch = start_point(problem, None, request), request.state, request.watch
    unit = first_unit(problem.objective, like, None)
    program, x = Program.of(problem.in_unit(unit), like), tree.flatten(like)
    stages = InteriorStages(program, form, request.limits, watch)
    passes = stages.first(Start.cold(program, x), watch.empty_log(x))
    convex = Convex.blank(program, x, passes.run.log) if is_quadratic(program, x) else None
    # A loop that carries a state of format 1 must get one back.
    is_extended = state is None or isinstance(state, ExtendedState)
    if state is not None:
        check_state(as_plain(state), jax.eval_shape(lambda: _plain_state(program, passes, like)))
        resumed = _resumed(stages, passes, convex, state, request.valid)
        passes, convex = tree.where(request.is_blank, (passes, convex), resumed)
    if request.radius is not None:
        run = passes.run._replace(region=passes.run.region._replace(radius=request.radius))
        passes = passes._replace(run=run, start=passes.start._replace(radius=request.radius))
    if convex is not None and is_extended and request.radius is None:
        passes, convex = solve_quadratic(stages, passes, convex, request.valid)
    else:
        passes = stages.solve(passes, request.valid)
        convex = convex and convex._replace(job=count(ABANDONED))
    run, log = passes.run, passes.run.log
    if log.history is not None and log.history.x is not None and watch.chart is None:
        iterates = jax.vmap(lambda x: tree.unflatten(x, like))(log.history.x)
        log = log._replace(history=dataclasses.replace(log.history, x=iterates))
    (x, value, grad, _), errors = run.best
    found = Optimum(tree.unflatten(x, like), value, tree.unflatten(grad, like), errors.multipliers)
    active = active_constraints(program.constraints, run.best, run.units)
    state = _plain_state(program, passes, like)
    state = _extended_state(state, program, passes, convex) if is_extended else state
    conditions = Conditions(program.objective, program.constraints, program.as_box(), None)
    size = first_size(run.records)
    finding = last_word(conditions, run.best, run.units, passes.first_x, size, passes.has_run_off)
    is_proven = (run.status == int(Status.CONVERGED)) & run.ending.is_proven
    is_proven &= finding.reason != Reason.POLE
    reason = jnp.where(is_proven, Reason.NEWTON_STEP, finding.reason)
    finding = Finding(reason, tree.unflatten(finding.suspects, like))
    return Result(found, ActiveSet(active, form=form), run.status, log, state, unit, finding)


def _plain_state(program: Program, passes: Passes, like: Vector) -> State:
    """Format 1 keeps a barrier's iterate if it was cut short, and otherwise the best point.

    It has no leaf for μ, which goes into `forcing` with its sign changed. An infinite one asks for
    a cold start, as it must where the units depend on a scaling of the columns.
    """
    run, start, one = passes.run, passes.start, jnp.ones_like(passes.run.mu)
    is_barrier = (run.phase != POLISH) & (run.status == int(Status.MAX_STEPS))
    iterate = run.iterate.point.x, run.iterate.y * run.units.multipliers
    x, y = tree.where(is_barrier, iterate, (run.best.point.x, run.best.errors.multipliers))
    mu = jnp.where(is_barrier, jnp.maximum(run.mu, jnp.finfo(one.dtype).tiny), 0)
    unopened = start.x, start.multipliers, jnp.where(start.polishes, 0, start.mu)
    x, y, mu = tree.where(run.opening.is_due, unopened, (x, y, mu))
    is_unmeasured = run.opening.is_due & run.opening.measures_units
    mu = jnp.where((mu > 0) & (is_unmeasured | jnp.any(run.column_scale != 1)), jnp.inf, mu)
    return State(
        version=count(FORMAT_VERSION),
        x=tree.unflatten(x, like),
        value=run.best.point.value,
        radius=run.region.radius,
        forcing=jnp.where(mu > 0, -mu, FIRST_FORCING),
        progress=Progress.of(run.records, passes.has_run_off),
        memory=None,
        warm=None,
        second_order=SecondOrder(one, count(), jnp.zeros((), bool)),
        schedule=Schedule(
            run.units, AugmentedLagrangian().mu * one, y, None, jnp.inf * one, count()
        ),
    )


def _extended_state(plain: State, program: Program, passes: Passes, convex: Convex | None) -> State:
    """In format 2, μ is where its name says."""
    schedule = plain.schedule._replace(mu=jnp.maximum(-plain.forcing, 0))
    forcing = jnp.full_like(plain.forcing, FIRST_FORCING)
    plain = dataclasses.replace(plain, forcing=forcing, schedule=schedule)
    return extend(plain, "memory", _working_state(program, passes, convex))


def _working_state(
    program: Program, passes: Passes, convex: Convex | None
) -> tuple[Passes, Convex | None, Array | None]:
    passes = passes._replace(run=passes.run._replace(log=None))
    return passes, convex and convex._replace(log=None), program.box


def _resumed(
    stages: InteriorStages, cold: Passes, blank: Convex | None, state: State, valid: Array
) -> tuple[Passes, Convex | None]:
    """If the problem has changed, the state is only a warm start."""
    program, schedule, start, log = stages.program, state.schedule, cold.start, cold.run.log
    is_format_2 = isinstance(state, ExtendedState) and state.version == EXTENDED_VERSION
    mu = jnp.where(is_format_2, schedule.mu, jnp.maximum(-state.forcing, 0))
    paused = start.warm(schedule.multipliers, mu).in_units(schedule.units, start.column_scale)
    # A solve that had ended measures its units anew.
    ended = start.warm(schedule.multipliers, None)
    ended = ended._replace(units=start.units._replace(length=schedule.units.length))
    paused = tree.where(mu < jnp.inf, paused._replace(radius=state.radius), start)
    warm = stages.first(tree.where(mu == 0, ended, paused), log)
    if not isinstance(state, ExtendedState):
        return warm, blank

    (kept, convex, box), is_whole = unpack(state, _working_state(program, cold, blank))
    is_same = valid & is_whole & (kept.status == int(Status.MAX_STEPS))
    is_same &= program.box is None or jnp.all(box == program.box)
    (x, value, grad, _), units = kept.run.iterate.point, kept.run.units
    x = jnp.where(is_same, x, start.x)  # The bounds may have changed.
    now, c = program.objective.evaluate(x), program.constraints.function(x)
    lengths = kept.run.view(program).lengths(units)
    is_same &= tree.all_of(
        lambda old, new, unit: jnp.abs(new - old) <= program.eps**TIGHT * (jnp.abs(old) + unit),
        (value, grad, kept.run.iterate.c),
        (now.value, now.grad, c),
        (units.value, units.value / lengths, units.constraints),
    )
    row = Row.at(x, *program.objective.to_user((value, tree.max_abs(grad))))
    log = stages.watch.note(log, row, is_same).evaluated(is_same)
    kept = kept._replace(run=kept.run._replace(log=log, status=count(RUNNING)))
    convex = convex and convex._replace(log=cold.run.log)
    return tree.where(is_same, (kept, convex), (warm, blank))

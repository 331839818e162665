"""From an objective to its `Solution`, in the user's terms."""

import dataclasses
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._constraints.box import Box
from .._implicit.linear import frozen
from .._implicit.minimizer import lagrangian_gradient
from .._inputs.functions.constraints import Shapes, build_problem
from .._inputs.options import Call
from .._inputs.setup import Setup
from .._linalg import tree
from .._linalg.precision import ROUGH
from .._linalg.tree import Vector
from .._loop.trust_region import Plan
from .._loop.watch import Stats
from .._manifolds.chart import with_centre
from .._models.objective import AbstractObjective
from .._models.on_chart import off_chart
from .._plan import choice
from .._results.status import Status
from .._solve.minimum import solve_minimum
from .._solve.request import Result
from .diagnosis import Suspects, as_flags
from .records import listening, reason_of, records
from .solution import Multipliers, Solution

Kind = TypeVar("Kind", bound=AbstractObjective)


def solve(objective: Kind, call: Call, setup: Setup) -> tuple[Solution, Result, Kind]:
    """The solution without `aux`, its source, and the objective in the last mode and chart."""
    layout, request, _, box, atlas = setup
    problem, shapes = build_problem(
        objective, call.constraints, box, call.args, layout, setup.start, request.chart
    )
    problem, viewed, plan = choice.for_minimum(problem, call.options.method, request, setup.tangent)
    if request.limits.ftol is not None and not isinstance(plan, Plan):
        raise ValueError(
            "`ftol` tests the value alone, which says nothing where a penalty or a barrier keeps "
            "the constraints. Use `gtol`."
        )
    result = solve_minimum(problem, plan, listening(request, problem, layout), viewed)
    found = result.found
    status, stats, history, state = records(result, call, setup)
    problem = with_centre(problem, result.centre).in_unit(result.unit)
    to_user, point = problem.objective.to_user, setup.point(found.x, result)
    grad, suspects = found.grad, result.finding.suspects
    if atlas is not None:
        grad, suspects = off_chart(problem.objective).gradient(point), atlas.spread(suspects)
        stats = dataclasses.replace(stats, grad_evals=stats.grad_evals + 1)
        box = None if call.variables.bounds is None else box
    constraints, multipliers = problem.all_constraints(), None
    violation: Array = jnp.zeros((), layout.dtype)
    rows = {}
    if constraints is not None:
        violations = constraints.violations(frozen(constraints.function(frozen(found.x))))
        violation = jnp.max(violations)
        blame = jnp.where(status == int(Status.INFEASIBLE), violations, frozen(found.multipliers))
        is_blamed = jnp.abs(blame) > layout.eps**ROUGH * tree.max_abs(blame)
        rows = tree.unflatten(is_blamed, shapes)._asdict()
    if constraints is not None or box is not None:
        flat, stationarity = to_user((found.multipliers, lagrangian_gradient(problem, found)))
        multipliers = _unpack_multipliers(flat, shapes, box, found.x, stationarity, setup)
    solution = Solution(
        x=layout.unpack(point),
        value=to_user(found.value).astype(layout.value_dtype),
        grad=layout.unpack(to_user(grad), conjugate=True, keep_rest=False),
        aux=None,
        multipliers=multipliers,
        violation=violation.astype(layout.value_dtype),
        status=status,
        stats=stats,
        history=history,
        state=state,
        reason=reason_of(result.finding, status, has_tolerance=request.limits.gtol is not None),
        _suspects=Suspects(as_flags(suspects, layout), rows),
    )
    return solution, result, cast(Kind, problem.objective)


def _unpack_multipliers(
    flat: Array, shapes: Shapes, box: Box | None, x: Vector, stationarity: Vector, setup: Setup
) -> Multipliers:
    """`stationarity` is the gradient of the Lagrangian, which the active bounds take up."""
    layout = setup.layout
    flat = flat.astype(layout.value_dtype)
    linear, equality, inequality = tree.unflatten(flat, shapes) if len(flat) else (None,) * 3
    lower = upper = None
    if box is not None:
        lower = jax.tree.map(
            lambda x, b, f: jnp.where((x == b) & (f > 0), f, 0), x, box.lower, stationarity
        )
        upper = jax.tree.map(
            lambda x, b, f: jnp.where((x == b) & (f < 0), -f, 0), x, box.upper, stationarity
        )
        if setup.atlas is not None:
            lower, upper = map(setup.atlas.without_manifolds, (lower, upper))
        lower, upper = (layout.unpack(side, keep_rest=False) for side in (lower, upper))
    return Multipliers(equality, inequality, linear, lower, upper)


def one_more_value(stats: Stats) -> Stats:
    """`aux` and the residual come from one last evaluation, so that the loop needn't carry them."""
    return dataclasses.replace(stats, value_evals=stats.value_evals + 1)

"""From an objective to its `Solution`, in the user's terms."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from .._constraints.box import Box
from .._constraints.problem import Problem
from .._implicit.linear import frozen
from .._implicit.minimizer import lagrangian_gradient
from .._inputs.functions.constraints import Shapes, build_problem
from .._inputs.options import Call
from .._inputs.setup import Setup
from .._inputs.variables.patterns import with_own_patterns
from .._linalg import tree
from .._linalg.precision import ROUGH
from .._linalg.tree import Vector
from .._loop.trust_region import Plan
from .._loop.watch import Stats
from .._manifolds.chart import with_centre
from .._models.objective import AbstractObjective
from .._models.on_chart import off_chart
from .._models.with_l1 import WithL1
from .._plan import choice
from .._results.status import Status
from .._solve.minimum import solve_minimum
from .._solve.request import Result
from .diagnosis import Suspects, as_flags
from .records import listening, reason_of, records
from .solution import Multipliers, Solution


def solve(
    objective: AbstractObjective, call: Call, setup: Setup
) -> tuple[Solution, Result, Problem]:
    """The solution without `aux`, its source, and the problem in the last mode and chart."""
    layout, request, _, box, atlas, split = setup
    whole = objective if split is None else WithL1(objective, split.copies(split.weights))
    problem, shapes = build_problem(
        whole, call.constraints, box, call.args, layout, setup.start, request.chart
    )
    method = with_own_patterns(call.options.method, setup.tangent)
    problem, viewed, plan = choice.for_minimum(problem, method, request, setup.tangent)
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
        grad=layout.unpack_slopes(to_user(grad), conjugate=True),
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
    return solution, result, problem


def _unpack_multipliers(
    flat: Array, shapes: Shapes, box: Box | None, x: Vector, stationarity: Vector, setup: Setup
) -> Multipliers:
    """`stationarity` is the gradient of the Lagrangian, which the active bounds take up."""
    layout = setup.layout
    flat = flat.astype(layout.value_dtype)
    linear, equality, inequality = tree.unflatten(flat, shapes) if len(flat) else (None,) * 3
    lower = upper = None
    if box is not None:
        right = left = stationarity
        if (split := setup.split) is not None and split.given is not None:
            box, (x, right, left) = split.given, split.one_sided(x, stationarity)
        lower = jax.tree.map(
            lambda x, b, f: jnp.where((x == b) & (f > 0), f, 0), x, box.lower, right
        )
        upper = jax.tree.map(
            lambda x, b, f: jnp.where((x == b) & (f < 0), -f, 0), x, box.upper, left
        )
        if split is not None:
            lower, upper = map(split.pull, (lower, upper))
        if setup.atlas is not None:
            lower, upper = map(setup.atlas.without_manifolds, (lower, upper))
        lower, upper = map(layout.unpack_slopes, (lower, upper))
    return Multipliers(equality, inequality, linear, lower, upper)


def one_more_value(stats: Stats) -> Stats:
    """`aux` and the residual come from one last evaluation, so that the loop needn't carry them."""
    return dataclasses.replace(stats, value_evals=stats.value_evals + 1)

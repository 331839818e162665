"""The fields that "trust-constr" alone has, in its result and for its callback."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.tree_util import Partial

from ..._api.solution import Multipliers, Solution
from ..._inputs.functions.objective import UserFunctions
from ..._inputs.tracing.compiled import at_full_precision, evaluated
from ..._loop.host.listener import Snapshot
from .constraints import KINDS, Constraint, multipliers_of, values_and_violation
from .derivatives import evaluate, is_small, jacobian, jacobian_operator
from .results import is_concrete


def result_fields(
    solution: Solution, constraints: list[Constraint], has_bounds: bool, is_sparse: bool | None
) -> dict[str, Any]:
    """Each list has an item for each constraint, and then one for the bounds."""
    x, stats, multipliers = solution.x, solution.stats, solution.multipliers
    fields = _at_solution(constraints, has_bounds, x, solution.grad, multipliers)
    known = [constraint.matrix for constraint in constraints]
    if is_sparse is None:
        is_sparse = not known or any(map(scipy.sparse.issparse, known))
    has_inequalities = any(constraint.sides["inequality"] for constraint in constraints)
    has_barrier = has_inequalities or getattr(multipliers, "lower", None) is not None
    known += [scipy.sparse.eye_array(len(x), format="csr")] if has_bounds else []

    def on_host(index: int) -> Any:
        formed = fields["jac"][index]
        if formed is None and known[index] is None:
            return jacobian_operator(constraints[index], x, (), np.ones_like(fields["v"][index]))
        matrix = known[index] if formed is None else np.asarray(formed)
        return scipy.sparse.csr_array(matrix) if is_sparse else matrix

    def counts(count: Array) -> list[Any]:
        return [count if matrix is None else 0 for matrix in known]

    if is_concrete(fields):
        fields["jac"] = [on_host(index) for index in range(len(known))]
    # SciPy counts a look at the start as an iteration, so it never reports none.
    iterations = stats.steps + (stats.steps == 0)
    unused = ("constr_penalty", *(("barrier_parameter", "barrier_tolerance") * has_barrier))
    return (
        fields
        | dict.fromkeys(unused, 0.0)
        | {
            "grad": solution.grad,
            "constr_violation": solution.violation,
            "nit": iterations,
            "niter": iterations,
            "cg_niter": stats.subproblem_iters,
            "cg_stop_cond": 0,
            "constr_nfev": counts(stats.value_evals),
            "constr_njev": counts(stats.grad_evals),
            "constr_nhev": counts(stats.hvp_evals),
            "tr_radius": solution.state.radius,
            "method": "tr_interior_point" if has_barrier else "equality_constrained_sqp",
        }
    )


@evaluated
@at_full_precision
def _at_solution(
    constraints: list[Constraint],
    has_bounds: bool,
    x: Array,
    grad: Array,
    multipliers: Multipliers | None,
) -> dict[str, Any]:
    """SciPy's Lagrangian is f + vᵀc, so its multipliers are negative at a lower limit."""
    values, signed, matrices, total = [constraint(x) for constraint in constraints], [], [], grad
    for index, (constraint, c) in enumerate(zip(constraints, values, strict=True)):
        v = jnp.zeros(c.shape, x.real.dtype)
        for kind in KINDS:
            parts = multipliers_of(multipliers, kind, index)
            for side, part in zip(constraint.sides[kind], parts, strict=False):
                v = v.at[side.rows].add(-side.sign * part.astype(v.dtype))
        signed.append(v)
        matrices.append(_jacobian(constraint, x) if is_small(len(c), len(x)) else None)
        total += _jacobian(Partial(_weighted_sum, constraint, v), x)[0]
    if has_bounds:
        v = jnp.zeros_like(x)
        if multipliers is not None and multipliers.lower is not None:
            v = multipliers.upper - multipliers.lower
        values, signed, total = [*values, x], [*signed, v], total + v
        matrices.append(jnp.eye(len(x), dtype=x.dtype) if is_small(len(x), len(x)) else None)
    fields = {"constr": values, "v": signed, "jac": matrices}
    return fields | {"lagrangian_grad": total, "optimality": jnp.max(jnp.abs(total))}


def _jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """For complex x each row is as `jax.grad` gives it, where `jacobian` has pairs of reals."""
    if not jax.eval_shape(lambda: function(x)).size:
        return jnp.zeros((0, len(x)), x.dtype)
    matrix = jacobian(function, x, ())
    return matrix[:, : len(x)] - 1j * matrix[:, len(x) :] if jnp.iscomplexobj(x) else matrix


def _weighted_sum(constraint: Constraint, v: Array, x: Array) -> Array:
    return jnp.sum(v * constraint(x), keepdims=True)


def progress(seen: Snapshot) -> dict[str, Any]:
    """What the solve itself reports after a step."""
    return {
        "fun": seen.value,
        "niter": seen.step,
        "optimality": seen.grad_norm,
        "tr_radius": seen.radius,
    }


def full_progress(
    user: UserFunctions, args: Any, constraints: list[Constraint], has_bounds: bool, seen: Snapshot
) -> dict[str, Any]:
    """With the fields that take evaluations on the host."""
    x = seen.x
    grad = evaluate(user.grad or Partial(_gradient, user.fun), x, args)
    values, missed = values_and_violation(constraints, x)
    return progress(seen) | {
        "grad": grad,
        "constr": values + [x] * has_bounds,
        "constr_violation": missed,
    }


def _gradient(fun: Callable[..., Array], x: Array, *args: Any) -> Array:
    return _jacobian(lambda x: fun(x, *args).ravel(), x)[0]

"""The entry point for a single trust-region subproblem."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jaxtyping import ArrayLike, PyTree

from .._implicit.linear import frozen
from .._implicit.penalty_step import differentiable_penalty_step
from .._implicit.step import Inputs, Outputs, differentiable_step, undifferentiable_step
from .._inputs.checks import as_scalar, require
from .._inputs.compiled import as_data, at_full_precision, compiled
from .._inputs.constraints import as_rows
from .._inputs.errors import explain_mistakes
from .._inputs.hessians import (
    as_compact,
    as_operator,
    as_symmetric_matrix,
    own_pattern,
    stored_arrays,
)
from .._inputs.layout import Layout
from .._inputs.preconditioners import bind_preconditioner, preconditioner_of
from .._linalg import tree
from .._linalg.control import when
from .._linalg.sparse.pattern import Pattern
from .._linalg.tree import Vector
from .._operators.base import AbstractOperator, Dense, Product
from .._operators.low_rank import Compact, LowRank
from .._operators.norms import (
    AbstractWhitening,
    CholeskyWhitening,
    DiagonalWhitening,
    LowRankWhitening,
)
from .._operators.penalty import Penalised, Penalty
from .._operators.projection import NullSpace
from .._results.status import Status, first_status
from .._subproblem.base import AbstractSolver, Candidate, Step, StepStats, Subproblem, check_solver
from .._subproblem.certificate.bound import value_tolerance
from .._subproblem.dense.more_sorensen import MoreSorensen
from .._subproblem.krylov.base import AbstractKrylovSolver
from .._subproblem.krylov.gltr import GLTR
from .._subproblem.low_rank.solver import LowRankExact
from .._subproblem.penalty import PenaltyExact
from .._subproblem.preconditioners import IncompleteCholesky
from .._subproblem.steps import at_least_cauchy


@explain_mistakes
def solve_subproblem(
    hessian: Any,
    grad: PyTree,
    radius: ArrayLike,
    *,
    solver: AbstractSolver | None = None,
    norm: Any = None,
    equality: ArrayLike | None = None,
) -> Step:
    """Minimise g·p + ½pᵀHp subject to ‖p‖_M ≤ radius.

    The call is compiled and cached, and works under `jit`, `vmap`, `grad` and `jvp`. An exact
    solver reports success only for a step that it has certified as the global solution. One that
    fails still returns a feasible step, no worse than the Cauchy point if H and g are finite.

    Args:
        hessian: H. An array stands for its symmetric part, and acts on the flattened `grad`, as a
            `LowRank` or a JAX sparse matrix does. A function v ↦ Hv, or an object with `.mv` such
            as a Lineax operator, acts on pytrees like `grad`. All but an array must be symmetric.
        grad: g, an array or a pytree of them.
        radius: At least 0. An infinite radius gives the Newton step, or `UNBOUNDED`.
        solver: The default is `MoreSorensen()` for an array, `LowRankExact()` for a `LowRank`,
            `PenaltyExact()` for a `Penalty`, and `GLTR()` for the rest.
        norm: The positive definite M in ‖p‖²_M = pᵀMp: a matrix, a `LowRank`, or a diagonal in the
            structure of `grad`. The default is the identity.
        equality: A matrix A of a few rows, on the flattened `grad`, to require Ap = 0 as well. A
            `LowRank` problem stays one of low rank, and so costs O(n).
    """
    check_solver(solver)
    require(radius, lambda v: v >= 0, "radius", "at least 0")
    if isinstance(hessian, Penalty):
        require(hessian.mu, lambda v: v > 0, "mu", "positive")
    if not callable(hessian) and not hasattr(hessian, "mv"):
        hessian = _matrix_data(hessian)
    _check_norm(norm, grad)
    needs_pattern = isinstance(preconditioner_of(solver), IncompleteCholesky)
    pattern = own_pattern(hessian) if needs_pattern else None
    return _solve_subproblem(
        hessian, solver, pattern, *as_data((grad, radius, equality)), _matrix_data(norm)
    )


def _matrix_data(matrix: Any) -> Any:
    if isinstance(matrix, LowRank):
        return LowRank(*as_data((matrix.diagonal, matrix.factors, matrix.weights)))
    if isinstance(matrix, Penalty):
        return Penalty(*as_data((matrix.hessian, matrix.jacobian, matrix.residual, matrix.mu)))
    return as_data(matrix)


def _check_norm(norm: Any, grad: Any) -> None:
    if isinstance(norm, LowRank):
        norm, grad = norm.diagonal, None
    if norm is None or isinstance(norm, Tracer):
        return
    norm, grad = as_data((norm, grad))
    if not _is_matrix(norm, grad):
        diagonal = [getattr(leaf, "value", leaf) for leaf in jax.tree.leaves(norm)]
        require(diagonal, lambda v: (v > 0) & (v < np.inf), "norm", "positive and finite")
    elif norm.shape[0] == norm.shape[1]:
        matrix = np.asarray(norm, complex if np.iscomplexobj(norm) else float)
        try:
            np.linalg.cholesky(matrix + matrix.conj().T)
        except np.linalg.LinAlgError:
            raise ValueError("`norm` must be a positive definite matrix.") from None


def _is_matrix(norm: Any, grad: Any) -> bool:
    """A two-dimensional array is a diagonal only where `grad` has that very shape."""
    return eqx.is_array(norm) and norm.ndim == 2 and norm.shape != getattr(grad, "shape", None)


@compiled
@at_full_precision
def _solve_subproblem(
    hessian: Any,
    solver: AbstractSolver | None,
    pattern: Pattern | None,
    grad: Any,
    radius: Array,
    equality: Any,
    norm: Any,
) -> Step:
    layout = Layout(grad, "grad", promote_with=stored_arrays(hessian))
    g = layout.pack(grad)
    operator = as_operator(hessian, layout, g)
    solver = solver or _default_solver(operator, _is_matrix(norm, grad))
    radius = as_scalar(radius, layout.dtype, "radius")
    valid = radius >= 0
    if isinstance(operator, Penalised):
        valid &= operator.mu > 0
        if not isinstance(solver, PenaltyExact):
            operator, g = Dense(operator.as_matrix(g)), operator.whole_gradient(g)

    if isinstance(operator, Penalised) and isinstance(norm, LowRank):
        norm = as_compact(norm, layout, g, "norm").as_matrix(g)
    given = Subproblem(operator, g)
    whitening, metric, given_norm = _whitening(norm, grad, layout, g)
    if whitening is not None:
        operator, g = whitening.hessian(operator, g), whitening.grad(g)
        valid &= whitening.valid
    null_space = None
    if equality is not None:
        null_space = _null_space(as_rows(equality, layout, g, "equality"), whitening, g, solver)
        operator, g = null_space.restrict(operator, g), null_space.project(null_space.project(g))
        metric = None if metric is None else null_space.restrict(metric, g)
    solver = bind_preconditioner(solver, layout, g, _scale_of(whitening, solver), pattern)
    formed = solver.needs_matrix and not operator.is_explicit
    if formed:
        operator = Dense(operator.as_matrix(g))

    def in_given_variables(p: Vector) -> Vector:
        p = p if null_space is None else null_space.project(p)
        return p if whitening is None else whitening.step(p)

    usable = _usable_radius(frozen(operator), frozen(g), radius)
    found = _solve(*frozen((solver, operator, g, usable, radius, valid)))
    if solver.is_exact() and (given_norm is not None or null_space is not None):
        found = _confirmed(found, *frozen((in_given_variables(found.p), given, given_norm)))
    trusted = (found.status == int(Status.CONVERGED)) & (radius > 0)
    p, value, multiplier = _differentiable(solver, (operator, g, usable, metric), found, trusted)
    p = in_given_variables(p)
    return Step(
        p=layout.unpack(p, keep_rest=False),
        value=value.astype(layout.value_dtype),
        multiplier=multiplier.astype(layout.value_dtype),
        on_boundary=found.on_boundary,
        hard_case=found.hard_case,
        status=found.status,
        stats=StepStats(found.iterations, found.products + formed * tree.size(g)),
    )


def _usable_radius(hessian: AbstractOperator, grad: Vector, radius: Array) -> Array:
    """Solvers need a positive radius at which values stay finite. `_solve` mends their answer."""
    largest = float(jnp.finfo(radius.dtype).max) * tree.eps(grad) ** 0.5

    def measure_limit(_: Array) -> Array:
        gain = tree.norm(hessian.mv(tree.normalize(tree.scrambled_like(grad))[0]))
        slope = jnp.maximum(tree.norm(grad), 1)
        return jnp.fmin(largest**0.5 / jnp.sqrt(tree.nonzero(gain)), largest / slope)

    limit = when(radius > largest**0.5, measure_limit, jnp.full_like(radius, jnp.inf))
    return jnp.where(radius > 0, jnp.where(radius > limit, limit, radius), 1)


def _confirmed(
    found: Candidate, p: Vector, given: Subproblem, norm: AbstractOperator | None
) -> Candidate:
    """`STALLED` if rounding in the change of variable has altered the step's length or value."""
    hessian, grad, _ = given
    tolerance, tiny = value_tolerance(grad, None), jnp.finfo(found.value.dtype).tiny
    is_altered = jnp.zeros((), bool)
    if norm is not None:
        unit = tree.divide(p, found.length)
        is_altered |= found.on_boundary & (jnp.abs(tree.dot(unit, norm.mv(unit)) - 1) > tolerance)
    # A function is not formed anew, so the certificate has seen its errors.
    if isinstance(hessian, Dense | Compact):
        value = tree.dot(p, tree.add_scaled(grad, 0.5, hessian.mv(p)))
        # Where the equalities remove nearly all of g, its own rounding error is what is left.
        rounding = 8 * (tree.eps(grad) * tree.norm(grad) * tree.norm(p) + tree.size(p) * tiny)
        is_altered |= jnp.abs(value - found.value) > tolerance * jnp.abs(value) + rounding
    is_altered &= found.status == int(Status.CONVERGED)
    return found._replace(status=first_status((is_altered, Status.STALLED), otherwise=found.status))


def _differentiable(
    solver: AbstractSolver, inputs: Inputs, found: Candidate, trusted: Array
) -> Outputs:
    hessian, grad, radius, _ = inputs
    outputs = Outputs(found.p, found.value, found.multiplier)
    if not solver.is_exact():
        return undifferentiable_step(inputs, outputs, solver_name=type(solver).__name__)
    if isinstance(hessian, Penalised):
        return differentiable_penalty_step(
            (hessian, grad, radius), outputs, found.on_boundary, trusted
        )
    return differentiable_step(inputs, outputs, found.on_boundary, trusted)


def _default_solver(hessian: AbstractOperator, has_dense_norm: bool) -> AbstractSolver:
    if isinstance(hessian, Compact):
        return MoreSorensen() if has_dense_norm else LowRankExact()
    if isinstance(hessian, Penalised):
        return PenaltyExact()
    return MoreSorensen() if isinstance(hessian, Dense) else GLTR()


def _null_space(
    matrix: Array, whitening: AbstractWhitening | None, like: Vector, solver: AbstractSolver
) -> NullSpace:
    if isinstance(solver, AbstractKrylovSolver) and solver.preconditioner is not None:
        raise ValueError(
            "The `preconditioner` of `Steihaug` or `GLTR` would leave the null space of "
            "`equality`. Use `trjax.IPSSM`, or no preconditioner."
        )
    if whitening is not None:
        matrix = whitening.times(matrix, like)
    return NullSpace(matrix, like)


def _scale_of(whitening: AbstractWhitening | None, solver: AbstractSolver) -> Vector | None:
    """The change of variable that a preconditioner has to follow."""
    if whitening is None or preconditioner_of(solver) is None:
        return None
    if isinstance(solver, AbstractKrylovSolver) or not isinstance(whitening, DiagonalWhitening):
        raise ValueError(
            "The `preconditioner` of `Steihaug` or `GLTR` is the region's norm, so it excludes "
            "`norm`. `trjax.IPSSM` takes both, if the norm is diagonal."
        )
    return whitening.factors


def _whitening(
    norm: Any, grad: Any, layout: Layout, g: Vector
) -> tuple[AbstractWhitening | None, AbstractOperator | None, AbstractOperator | None]:
    """The change of variable, the whitened norm, and the given one.

    The second is there only if the change doesn't carry the norm's derivative, and the third only
    if the change can lose digits.
    """
    if norm is None:
        return None, None, None
    if isinstance(norm, LowRank):
        metric = as_compact(norm, layout, g, "norm")
        whitening = LowRankWhitening(frozen(metric), g)
        return whitening, whitening.hessian(Product(metric.mv), g), metric
    if _is_matrix(norm, grad):
        matrix = as_symmetric_matrix(norm, layout, g, "norm")
        return CholeskyWhitening(matrix), None, Dense(matrix)
    if eqx.is_array(norm) and norm.shape == (tree.size(g),):
        return DiagonalWhitening(tree.unflatten(norm.astype(layout.dtype), g)), None, None
    return DiagonalWhitening(layout.broadcast(norm, "norm")), None, None


def _solve(
    solver: AbstractSolver,
    hessian: AbstractOperator,
    grad: Vector,
    usable_radius: Array,
    radius: Array,
    valid: Array,
) -> Candidate:
    problem = Subproblem(hessian, grad)
    work = solver.prepare(problem)
    found, _ = solver.solve(work, usable_radius, solver.init(grad))
    found = found._replace(products=found.products + solver.setup_products(work))
    runs_off = found.status == int(Status.UNBOUNDED)
    is_beyond_reach = (usable_radius < radius) & (found.on_boundary | runs_off)
    # A preconditioned Krylov method starts with the Cauchy point of its own region.
    if found.region_length is None:
        failed = found.status != int(Status.CONVERGED)
        mend = functools.partial(at_least_cauchy, problem=problem, radius=usable_radius)
        if isinstance(hessian, Compact):  # XLA would copy the factors for the loop in `when`.
            found = jax.lax.cond(failed, mend, lambda step: step, found)
        else:
            found = when(failed, mend, found)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (is_beyond_reach & jnp.isinf(radius), Status.UNBOUNDED),
        (is_beyond_reach, Status.NONFINITE),
        (runs_off, Status.STALLED),
        otherwise=found.status,
    )
    no_room = radius == 0
    keep = valid & ~no_room & jnp.isfinite(found.value)
    multiplier = jnp.where(no_room & (tree.max_abs(grad) > 0), jnp.inf, found.multiplier)
    return found._replace(
        p=tree.where(keep, found.p, tree.zeros_like(grad)),
        value=jnp.where(keep, found.value, 0),
        multiplier=jnp.where(keep | no_room, multiplier, 0),
        on_boundary=(keep & found.on_boundary) | no_room,
        hard_case=keep & found.hard_case,
        status=status,
    )

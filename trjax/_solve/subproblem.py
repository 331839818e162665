"""One subproblem from end to end: changes of variable, the solver, and the derivative rule."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._implicit.linear import frozen
from .._implicit.penalty_step import differentiable_penalty_step
from .._implicit.step import Inputs, Outputs, differentiable_step, undifferentiable_step
from .._linalg import tree
from .._linalg.control import when
from .._linalg.lanes import chunk_by_chunk
from .._linalg.precision import HALF
from .._linalg.tree import Vector
from .._operators.base import AbstractOperator, Dense
from .._operators.low_rank import Compact
from .._operators.norms import AbstractWhitening, DiagonalWhitening, Norm
from .._operators.penalty import Penalised
from .._operators.projection import NullSpace
from .._operators.sparse_penalty import SparsePenalised
from .._results.status import Status, first_status
from .._subproblem.base import AbstractSolver, Candidate, Subproblem
from .._subproblem.certificate.bound import value_tolerance
from .._subproblem.krylov.base import AbstractKrylovSolver, preconditioner_of
from .._subproblem.steps import at_least_cauchy

_CACHED_ENTRIES = 2**16
"""So many entries of a batch's matrices stay in the cache through all the passes over them."""


def solve_step(
    given: Subproblem,
    radius: Array,
    norm: Norm | None,
    equality: Array | None,
    solver: AbstractSolver,
    bind: Callable[[AbstractSolver, Vector | None], AbstractSolver],
) -> Candidate:
    """`bind` fits a solver's preconditioner to variables that have the given scale."""
    hessian, grad, _ = given
    valid = (radius >= 0) & hessian.is_valid()
    if hessian.is_split and not solver.takes_parts:
        hessian, grad = Dense(hessian.as_matrix(grad)), hessian.whole_gradient(grad)
        given = Subproblem(hessian, grad)
    whitening, metric, given_norm = norm or (None, None, None)
    if whitening is not None:
        hessian, grad = whitening.hessian(hessian, grad), whitening.grad(grad)
        valid &= whitening.valid
    null_space = None if equality is None else _null_space(equality, whitening, grad, solver)
    if null_space is not None:
        hessian = null_space.restrict(hessian, grad)
        metric = None if metric is None else null_space.restrict(metric, grad)
        grad = null_space.project(null_space.project(grad))
    solver = bind(solver, _scale_of(whitening, solver))
    is_formed = solver.needs_matrix and not hessian.is_explicit
    hessian = Dense(hessian.as_matrix(grad)) if is_formed else hessian

    def in_given_variables(p: Vector) -> Vector:
        p = p if null_space is None else null_space.project(p)
        return p if whitening is None else whitening.step(p)

    usable = _usable_radius(frozen(hessian), frozen(grad), radius)
    solve = functools.partial(_solve, *frozen((solver, hessian, grad, usable, radius, valid)))
    if isinstance(hessian, Dense):
        found = chunk_by_chunk(solve, max(min(_CACHED_ENTRIES // tree.size(grad) ** 2, 256), 1))
    else:
        found = solve()
    if solver.is_exact() and (given_norm is not None or null_space is not None):
        found = _confirmed(found, *frozen((in_given_variables(found.p), given, given_norm)))
    trusted = (found.status == int(Status.CONVERGED)) & (radius > 0)
    p, value, multiplier = _differentiable(solver, (hessian, grad, usable, metric), found, trusted)
    products = found.products + is_formed * tree.size(grad)
    return found._replace(
        p=in_given_variables(p), value=value, multiplier=multiplier, products=products
    )


def _usable_radius(hessian: AbstractOperator, grad: Vector, radius: Array) -> Array:
    """Solvers need a positive radius at which values stay finite. `_solve` mends their answer."""
    largest = float(jnp.finfo(radius.dtype).max) * tree.eps(grad) ** HALF

    def measure_limit(limit: Array) -> Array:
        # Unless the probe depends on the carry, XLA takes the product ahead of `when`.
        probe = tree.scale(jnp.minimum(limit, 1), tree.normalize(tree.scrambled_like(grad))[0])
        gain = tree.norm(hessian.mv(probe))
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
    if isinstance(hessian, Penalised | SparsePenalised):
        return differentiable_penalty_step(
            (hessian, grad, radius), outputs, found.on_boundary, trusted
        )
    return differentiable_step(inputs, outputs, found.on_boundary, trusted)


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

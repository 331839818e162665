"""The subproblem on one growing Krylov space: the inner part of GLTR."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import loops, tree
from ..._linalg.control import count, when
from ..._linalg.krylov.lanczos import Lanczos, Process
from ..._linalg.krylov.spaces import Element, Space
from ..._linalg.secular.decisions import SecularSolution
from ..._linalg.secular.tridiagonal import solve_tridiagonal
from ..._linalg.sparse.tridiagonal import Tridiagonal


class KrylovProblem(NamedTuple):
    """Minimise `slope` v·p + ½pᵀHp over the Krylov space of the unit vector v = `start`.

    One more coordinate t, which shares the radius, adds `extra_slope` t + ½ `extra_curvature` t².
    It stands for an eigenvector that has been deflated from H.
    """

    start: Element
    slope: Array
    extra_slope: Array
    extra_curvature: Array
    interior_rtol: tree.Scalar
    boundary_rtol: tree.Scalar


class KrylovSolution(NamedTuple):
    p: Element
    extra: Array
    multiplier: Array
    on_boundary: Array
    converged: Array
    matrix_norm: Array
    iterations: Array
    products: Array


class _Interior(NamedTuple):
    """Conjugate gradients in Lanczos form, by the LDLᵀ factors of T. Valid while `active`."""

    p: Element
    direction: Element
    pivot: Array
    residual: Array
    active: Array


class _Growth(NamedTuple):
    lanczos: Lanczos
    diagonal: Array
    coupling: Array
    interior: _Interior
    reduced: SecularSolution
    matrix_norm: Array
    next_check: Array
    converged: Array


def solve_on_krylov_space(
    process: Process,
    problem: KrylovProblem,
    radius: Array,
    max_steps: int,
    interior_steps: int | None = None,
) -> KrylovSolution:
    """`interior_steps` is a further limit, for as long as the step stays inside the region."""
    zero, no = jnp.zeros_like(problem.slope), jnp.zeros((), bool)
    # Row 0 of T is the extra coordinate, so Lanczos vector k has row k + 1.
    rows = jnp.zeros(max_steps + 2, zero.dtype)
    reduced_grad = rows.at[0].set(problem.extra_slope).at[1].set(problem.slope)
    noise = 8 * tree.eps(rows)

    def solve_reduced(growth: _Growth) -> _Growth:
        steps = growth.lanczos.steps
        matrix = Tridiagonal(growth.diagonal, growth.coupling, steps + 1)
        reduced = solve_tridiagonal(matrix, reduced_grad, radius, guess=growth.reduced.multiplier)
        residual = growth.lanczos.coupling * jnp.abs(reduced.p[steps])
        allowed = jnp.where(
            reduced.on_boundary,
            problem.boundary_rtol * jnp.maximum(problem.slope, reduced.multiplier * radius),
            problem.interior_rtol * problem.slope,
        )
        floor = noise * growth.matrix_norm * tree.norm(reduced.p)
        return growth._replace(
            reduced=reduced,
            # Checks thin out, so that their total cost stays linear in the number of steps.
            next_check=jnp.minimum(steps + 1 + steps // 8, max_steps),
            converged=residual <= jnp.maximum(allowed, floor),
        )

    def grow(growth: _Growth) -> _Growth:
        before = growth.lanczos
        lanczos, entry = process.step(before)
        matrix_norm = jnp.maximum(growth.matrix_norm, jnp.abs(entry) + lanczos.coupling)
        interior = _advance(growth.interior, before, entry, lanczos.coupling, radius, process.space)
        growth = growth._replace(
            lanczos=lanczos,
            diagonal=growth.diagonal.at[lanczos.steps].set(entry),
            coupling=growth.coupling.at[lanczos.steps].set(before.coupling),
            interior=interior,
            matrix_norm=matrix_norm,
            converged=interior.active
            & (jnp.abs(interior.residual) <= problem.interior_rtol * problem.slope),
        )
        # After a breakdown the next vector would be rounding error, and the space is invariant.
        due = (lanczos.steps >= growth.next_check) | (lanczos.coupling <= noise * matrix_norm)
        return when(due & ~interior.active, solve_reduced, growth)

    def goes_on(growth: _Growth) -> Array:
        limit = max_steps
        if interior_steps is not None:
            limit = jnp.where(growth.interior.active, interior_steps, max_steps)
        return ~growth.converged & (growth.lanczos.steps < limit) & jnp.isfinite(growth.matrix_norm)

    nothing = tree.zeros_like(problem.start)
    last = loops.while_loop(
        goes_on,
        grow,
        _Growth(
            lanczos=process.start(problem.start),
            diagonal=rows.at[0].set(problem.extra_curvature),
            coupling=rows,
            interior=_Interior(
                nothing, nothing, 1 + zero, -problem.slope, problem.extra_curvature == 0
            ),
            reduced=SecularSolution(rows, zero, no, no, no, count()),
            matrix_norm=zero,
            next_check=count(),
            converged=no,
        ),
    )
    p, products = when(
        ~last.interior.active,
        lambda _: process.combine(problem.start, last.lanczos, last.reduced.p[1:]),
        (last.interior.p, count()),
    )
    return KrylovSolution(
        p=p,
        extra=last.reduced.p[0],
        multiplier=last.reduced.multiplier,
        on_boundary=last.reduced.on_boundary,
        converged=last.converged,
        matrix_norm=last.matrix_norm,
        iterations=last.lanczos.steps,
        products=last.lanczos.steps + products,
    )


def _advance(
    cg: _Interior, before: Lanczos, entry: Array, coupling: Array, radius: Array, space: Space
) -> _Interior:
    ratio = before.coupling / cg.pivot
    pivot = entry - ratio * before.coupling
    direction = tree.add_scaled(before.vector, -ratio, cg.direction)
    weight = jnp.where(cg.residual == 0, 0, cg.residual / pivot)
    p = tree.add_scaled(cg.p, weight, direction)
    relative = tree.scale(1 / radius, p)
    inside = ((pivot > 0) | (cg.residual == 0)) & (space.squared(relative) < 1)
    return _Interior(p, direction, pivot, -coupling * weight, cg.active & inside)

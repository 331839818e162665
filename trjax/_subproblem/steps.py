"""Building a solver's `Candidate`, and checking it."""

import jax.numpy as jnp
from jax import Array

from .._linalg import tree
from .._linalg.control import count
from .._linalg.krylov.spaces import EUCLIDEAN, Element, Space
from .._linalg.precision import HALF
from .._linalg.secular.decisions import SecularSolution
from .._linalg.tree import Vector
from .._results.status import Status, first_status
from .base import Candidate, Subproblem, outcome


def from_secular(found: SecularSolution, p: Vector, value: Array, length: Array) -> Candidate:
    """The step of a direct solver, whose `found.p` may be in another basis than p."""
    return Candidate(
        p=p,
        value=value,
        length=length,
        multiplier=found.multiplier,
        on_boundary=found.on_boundary,
        hard_case=found.hard_case,
        status=outcome(value, found.converged),
        iterations=found.iterations,
        products=count(),
    )


def along_line(direction: Vector, slope: Array, curvature: Array, radius: Array) -> Candidate:
    """The best step along a unit direction d, where slope = g·d and curvature = dᵀHd."""
    on_boundary = (jnp.abs(slope) > curvature * radius) | (curvature < 0)
    length = jnp.where(on_boundary, radius, jnp.abs(slope) / tree.nonzero(curvature))
    value = length * (0.5 * length * curvature - jnp.abs(slope))
    return Candidate(
        p=tree.scale(jnp.where(slope > 0, -length, length), direction),
        value=value,
        length=length,
        multiplier=jnp.where(on_boundary, jnp.abs(slope) / radius - curvature, 0),
        on_boundary=on_boundary,
        hard_case=jnp.zeros_like(on_boundary),
        status=outcome(value, jnp.ones_like(on_boundary)),
        iterations=count(),
        products=count(),
    )


def cauchy_step(problem: Subproblem, radius: Array) -> Candidate:
    """The best step along the gradient."""
    direction, slope = tree.normalize(problem.hessian.whole_gradient(problem.grad))
    curvature = tree.dot(direction, problem.hessian.mv(direction))
    return along_line(direction, slope, curvature, radius)._replace(products=count(1))


def at_least_cauchy(step: Candidate, problem: Subproblem, radius: Array) -> Candidate:
    """The step, or the Cauchy point where that is clearly better."""
    cauchy = cauchy_step(problem, radius)
    is_good = step.value <= cauchy.value * (1 - 100 * tree.eps(radius))
    return tree.where(is_good, step, cauchy)._replace(
        status=first_status((~jnp.isfinite(cauchy.value), Status.NONFINITE), otherwise=step.status),
        iterations=step.iterations,
        products=step.products + 1,
    )


def settle(
    p: Element,
    linear: Array,
    quadratic: Array,
    radius: Array,
    on_boundary: Array,
    space: Space = EUCLIDEAN,
) -> tuple[Element, Array, Array, Array]:
    """Undo drift in ‖p‖, given linear = g·p and quadratic = pᵀHp.

    Returns the step, its value, its norm and the least-squares multiplier.
    """
    length = space.norm(p)
    stretch = jnp.where(on_boundary | (length > radius), radius / tree.nonzero(length), 1)
    linear, quadratic = stretch * linear, stretch * (stretch * quadratic)
    multiplier = jnp.where(on_boundary, jnp.maximum(-(linear + quadratic) / radius / radius, 0), 0)
    return tree.scale(stretch, p), linear + 0.5 * quadratic, stretch * length, multiplier


def lowered(step: Candidate, space: Space) -> Candidate:
    """A step whose `p` and `length` are in the space's terms, in plain ones."""
    if space.inverse is None:
        return step
    p = space.primal(step.p)
    return step._replace(p=p, length=tree.norm(p), region_length=step.length)


def verified(
    step: Candidate,
    problem: Subproblem,
    radius: Array,
    rtol: tree.Scalar,
    matrix_norm: Array,
    space: Space = EUCLIDEAN,
) -> Candidate:
    """The step with its true value, and `STALLED` if its true residual belies its success."""
    hessian, grad, _ = problem
    eps, primal = tree.eps(grad), space.primal(step.p)
    image = hessian.mv(primal)
    linear, quadratic = tree.dot(grad, primal), tree.dot(primal, image)
    p, value, length, _ = settle(step.p, linear, quadratic, radius, step.on_boundary, space)
    gradient = tree.add_scaled(grad, length / tree.nonzero(space.norm(step.p)), image)
    residual = space.norm(space.lift(tree.add_scaled(gradient, step.multiplier, space.dual(p))))
    terms = space.norm(space.lift(grad)) + step.multiplier * length
    allowed = (10 * rtol + 10 * eps**HALF) * terms + 1000 * eps * matrix_norm * length
    status = first_status(
        (~jnp.isfinite(value), Status.NONFINITE),
        ((step.status == int(Status.CONVERGED)) & (residual > allowed), Status.STALLED),
        otherwise=step.status,
    )
    return step._replace(p=p, value=value, length=length, status=status, products=step.products + 1)

"""He's CG-PC method for convex subproblems."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._linalg import loops, tree
from ..._linalg.control import count
from ..._linalg.krylov.shifted import Shifted
from ..._linalg.precision import TIGHT
from ..._linalg.secular.sphere import forward_crossing
from ..._linalg.tree import Vector
from ..._operators.base import AbstractOperator
from ..._results.status import Status, first_status
from ..base import AbstractExactSolver, Candidate, Subproblem, check_options, choose_rtol, outcome
from ..certificate.certified import certified
from ..steps import at_least_cauchy, verified


class Iterate(NamedTuple):
    """x in units of the radius, and the model's gradient Hx + c there in units of ‖c‖."""

    x: Vector
    gradient: Vector
    stiffness: Array
    """The largest curvature met, in these units."""
    is_convex: Array
    iterations: Array


class Scaled(NamedTuple):
    hessian: AbstractOperator
    factor: Array
    """radius/‖c‖, which brings H to the units of `Iterate`."""

    def bend(self, it: Iterate, direction: Vector) -> tuple[Iterate, Vector, Array]:
        """One product: the iterate with its record of curvature, Hd and dᵀHd."""
        image = tree.scale(self.factor, self.hessian.mv(direction))
        curvature, squared = tree.dot(direction, image), tree.dot(direction, direction)
        stiffness = jnp.maximum(it.stiffness, curvature / tree.nonzero(squared))
        is_convex = curvature >= -30 * tree.eps(image) * stiffness * squared
        it = it._replace(stiffness=stiffness, is_convex=is_convex, iterations=it.iterations + 1)
        return it, image, curvature


class CGPC(AbstractExactSolver):
    """Conjugate gradients, then projection and contraction, for a semidefinite H (He, 1996).

    Conjugate gradients run until they leave the region. From the nearest boundary point, a steepest
    descent on the residual of x = P[x − μ(Hx + c)] takes over. Each iteration of either kind takes
    one product, and memory stays below 12 vectors. It needs about ‖H‖/λ iterations a digit, so it
    is slow where the multiplier λ is small.

    Negative curvature gives `INVALID_INPUT`, and a step no worse than the Cauchy point. Called on
    its own it certifies the step, which also finds such curvature outside the directions taken.

    It departs from the paper in its stopping test, which is a relative residual here because the
    paper's depends on the scale of H. The last iterate is moved onto the boundary.

    Attributes:
        rtol: The relative residual of (H + λI)p = −g to reach. The default is about 4e-11 in
            float64 and 2e-5 in float32, or inside `minimize` what the step needs.
        max_steps: The limit on iterations; by default 200,000, or inside `minimize` 2n + 100.
        scaling: μ. The default is the paper's radius/‖Hx + c‖ at the first boundary point, which
            estimates 1/λ.
    """

    rtol: float | None = None
    max_steps: int | None = None
    scaling: float | None = None

    def __check_init__(self) -> None:
        check_options(self, self.max_steps, rtol=self.rtol)
        if isinstance(self.scaling, int | float) and not self.scaling > 0:
            raise ValueError(f"`CGPC(scaling={self.scaling})`: give a positive number, or None.")

    def solve(self, work: Subproblem, radius: Array, warm: None) -> tuple[Candidate, None]:
        hessian, grad, forcing = work
        size = tree.size(grad)
        rtol = choose_rtol(self.rtol, forcing, tree.eps(grad) ** TIGHT)
        default_steps = 200_000 if forcing is None else 2 * size + 100
        max_steps = default_steps if self.max_steps is None else self.max_steps
        c, grad_norm = tree.normalize(grad)
        reach = radius
        if forcing is None:
            # In units of a radius that is further out than any Newton step, H would overflow.
            reach = jnp.fmin(radius, grad_norm / tree.norm(hessian.mv(c)) / tree.eps(c) ** 2)
        scaled = Scaled(hessian, reach / tree.nonzero(grad_norm))

        it, on_boundary = conjugate_gradient_phase(scaled, c, rtol, max_steps)
        mu = paper_scaling(it) if self.scaling is None else self.scaling / scaled.factor

        def is_solved(it: Iterate) -> Array:
            residual = tree.add_scaled(it.gradient, _multiplier(it) * on_boundary, it.x)
            gap = jnp.abs(tree.dot(it.x, it.x) - 1) * _multiplier(it) * on_boundary
            allowed = rtol + 8 * tree.eps(grad) * it.stiffness * on_boundary
            return jnp.sqrt(tree.dot(residual, residual)) + gap <= allowed

        it = loops.while_loop(
            lambda it: on_boundary & it.is_convex & (it.iterations < max_steps) & ~is_solved(it),
            lambda it: contract(scaled, it, mu),
            it,
        )
        step = Candidate(
            p=tree.scale(reach, it.x),
            value=jnp.zeros_like(radius),
            length=radius,
            multiplier=_multiplier(it) * on_boundary / scaled.factor,
            on_boundary=on_boundary,
            hard_case=jnp.zeros((), bool),
            status=first_status(
                (jnp.isfinite(it.stiffness) & ~it.is_convex, Status.INVALID_INPUT),
                otherwise=outcome(it.stiffness, is_solved(it)),
            ),
            iterations=it.iterations,
            products=it.iterations + (forcing is None),
        )
        step = verified(step, work, radius, rtol, it.stiffness / scaled.factor)
        if forcing is None:
            system = Shifted(hessian.mv)
            step = certified(self, step, system, grad, radius, self.rtol, convex_only=True)
        # Unlike conjugate gradients, projection and contraction doesn't descend at every step.
        return at_least_cauchy(step, work, radius), None


def conjugate_gradient_phase(
    scaled: Scaled, c: Vector, rtol: tree.Scalar, max_steps: int
) -> tuple[Iterate, Array]:
    """Scheme 1, and whether it left the region. If so, the iterate is projected back."""

    def advance(
        carry: tuple[Iterate, Vector, Array, Array],
    ) -> tuple[Iterate, Vector, Array, Array]:
        it, direction, squared, _ = carry
        it, image, curvature = scaled.bend(it, direction)
        length = jnp.sqrt(tree.dot(direction, direction))
        reach = (
            forward_crossing(1 - tree.dot(it.x, it.x), tree.dot(it.x, direction) / length) / length
        )
        # Where the model is flat or concave the paper's step doesn't exist.
        is_flat = ~(curvature * reach > tree.eps(c) * squared)
        alpha = jnp.where(is_flat, reach, squared / curvature)
        x, gradient = tree.add_scaled((it.x, it.gradient), alpha, (direction, image))
        new_squared = tree.dot(gradient, gradient)
        direction = tree.subtract(tree.scale(new_squared / squared, direction), gradient)
        return it._replace(x=x, gradient=gradient), direction, new_squared, alpha >= reach

    zero, no = jnp.zeros((), tree.dtype(c)), jnp.zeros((), bool)
    it, _, _, has_left = loops.while_loop(
        lambda carry: ~carry[3] & (carry[2] > rtol**2) & (carry[0].iterations < max_steps),
        advance,
        (Iterate(tree.zeros_like(c), c, zero, ~no, count()), tree.scale(-1, c), tree.dot(c, c), no),
    )
    shrink = 1 / jnp.maximum(tree.norm(it.x), 1)
    gradient = tree.add_scaled(tree.scale(shrink, it.gradient), 1 - shrink, c)
    return it._replace(x=tree.scale(shrink, it.x), gradient=gradient), has_left


def paper_scaling(it: Iterate) -> Array:
    return 1 / tree.nonzero(tree.norm(it.gradient))


def contract(scaled: Scaled, it: Iterate, mu: tree.Scalar) -> Iterate:
    """One step of (27). The gradient follows by recurrence."""
    target = tree.add_scaled(it.x, -mu, it.gradient)
    e = tree.add_scaled(it.x, -lax.rsqrt(jnp.maximum(tree.dot(target, target), 1)), target)
    it, image, curvature = scaled.bend(it, e)
    squared = tree.dot(e, e)
    rho = jnp.where(it.is_convex, squared / tree.nonzero(squared + mu * curvature), 0)
    x, gradient = tree.add_scaled((it.x, it.gradient), -rho, (e, image))
    return it._replace(x=x, gradient=gradient)


def _multiplier(it: Iterate) -> Array:
    return jnp.maximum(-tree.dot(it.x, it.gradient) / tree.nonzero(tree.dot(it.x, it.x)), 0)

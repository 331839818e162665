"""Truncated conjugate gradients."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import loops, tree
from ..._linalg.control import count
from ..._linalg.krylov.spaces import Element
from ..._linalg.precision import TIGHT
from ..._linalg.secular.sphere import forward_crossing
from ..._linalg.tree import Vector
from ..base import Candidate, check_options, choose_rtol, outcome
from ..steps import lowered, settle
from .base import AbstractKrylovSolver, KrylovWork


class _Iterate(NamedTuple):
    """The residual r and direction d are in units of ‖g‖; `pp` and `pd` measure p by the radius."""

    p: Element
    r: Vector
    d: Element
    rr: Array
    pp: Array
    pd: Array
    dd: Array
    on_boundary: Array
    iterations: Array


class Steihaug(AbstractKrylovSolver):
    """Conjugate gradients, stopped at the boundary or at negative curvature (Steihaug, 1983).

    The step is at least as good as the Cauchy point, and on the boundary it is not the optimum:
    `success` means that the iteration met its own stopping rule. It takes one product an iteration
    and memory stays below 10 vectors.

    Attributes:
        rtol: The residual, relative to ‖g‖, at which an interior step is accepted. The default is
            about 2e-12 in float64 and 6e-6 in float32, or inside `minimize` what the step needs.
        max_steps: The limit on iterations; by default 2n + 100.
        preconditioner: A function v ↦ M⁻¹v, a `DiagonalPreconditioner` or an `IncompleteCholesky`.
            The region is then ‖p‖_M ≤ radius for that M. `IPSSM` keeps the region as it is.
    """

    rtol: float | None = None
    max_steps: int | None = None
    preconditioner: Any = None

    def __check_init__(self) -> None:
        check_options(self, self.max_steps, rtol=self.rtol)

    def solve(self, work: KrylovWork, radius: Array, warm: None) -> tuple[Candidate, None]:
        (hessian, grad, forcing), space, _ = work
        rtol = choose_rtol(self.rtol, forcing, tree.eps(grad) ** TIGHT)
        max_steps = 2 * tree.size(grad) + 100 if self.max_steps is None else self.max_steps
        unit_grad, grad_norm = space.normalize(space.lift(grad))
        pull = grad_norm / radius

        def iterate(it: _Iterate) -> _Iterate:
            image = hessian.mv(space.primal(it.d))
            curvature = tree.dot(space.primal(it.d), image)
            d_norm = jnp.sqrt(it.dd)
            limit = forward_crossing(1 - it.pp, it.pd / d_norm) / d_norm
            on_boundary = pull * it.rr >= limit * curvature
            alpha = jnp.where(on_boundary, limit / pull, it.rr / curvature)
            r = space.lift(tree.add_scaled(it.r, alpha, image))
            rr = space.squared(r)
            beta, move = rr / it.rr, alpha * pull
            # The norms follow by recurrence, since r is orthogonal to p and d.
            return _Iterate(
                p=tree.add_scaled(it.p, alpha * grad_norm, it.d),
                r=space.dual(r),
                d=tree.subtract(tree.scale(beta, it.d), r),
                rr=rr,
                pp=it.pp + move * (2 * it.pd + move * it.dd),
                pd=beta * (it.pd + move * it.dd),
                dd=rr + beta**2 * it.dd,
                on_boundary=on_boundary,
                iterations=it.iterations + 1,
            )

        rr, zero = jnp.sign(grad_norm), jnp.zeros_like(grad_norm)
        last = loops.while_loop(
            lambda it: ~it.on_boundary & (it.rr > rtol**2) & (it.iterations < max_steps),
            iterate,
            _Iterate(
                p=tree.zeros_like(unit_grad),
                r=space.dual(unit_grad),
                d=tree.scale(-1, unit_grad),
                rr=rr,
                pp=zero,
                pd=zero,
                dd=rr,
                on_boundary=jnp.zeros((), bool),
                iterations=count(),
            ),
        )
        linear = tree.dot(grad, space.primal(last.p))
        quadratic = grad_norm * tree.dot(last.r, space.primal(last.p)) - linear
        p, value, length, multiplier = settle(
            last.p, linear, quadratic, radius, last.on_boundary, space
        )
        step = Candidate(
            p=p,
            value=value,
            length=length,
            multiplier=multiplier,
            on_boundary=last.on_boundary,
            hard_case=jnp.zeros((), bool),
            status=outcome(value + last.rr, last.on_boundary | (last.rr <= rtol**2)),
            iterations=last.iterations,
            products=last.iterations,
        )
        return lowered(step, space), None

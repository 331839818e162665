"""Truncated conjugate residuals, for Newton's large models when a gradient tolerance is given.

With r = −(g + Hp), each iterate p minimises ‖r‖ on the Krylov space of g. Until negative curvature
shows, the model still falls and ‖p‖ still grows, as with conjugate gradients (Fong and Saunders,
2012). So the iteration can be cut off at the boundary in the same way (Dahito and Orban, 2019).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import loops, tree
from ..._linalg.control import count
from ..._linalg.precision import TIGHT
from ..._linalg.secular.sphere import forward_crossing
from ..._linalg.tree import Vector
from ..base import AbstractSolver, Candidate, Subproblem, choose_rtol, outcome


class _Lengths(NamedTuple):
    """Inner products of p and the direction d, which follow by recurrence.

    Both are sums of residuals, and r·r′ = r·r for every earlier residual r′. So their products with
    the latest residual are r·r times the sums of their coefficients.
    """

    pp: Array
    pd: Array
    dd: Array
    p_sum: Array
    d_sum: Array

    def turned(self, beta: Array, rr: Array) -> "_Lengths":
        """For d ← r + βd."""
        return self._replace(
            pd=rr * self.p_sum + beta * self.pd,
            dd=rr * (1 + 2 * beta * self.d_sum) + beta**2 * self.dd,
            d_sum=1 + beta * self.d_sum,
        )

    def moved(self, alpha: Array) -> "_Lengths":
        """For p ← p + αd."""
        return self._replace(
            pp=self.pp + alpha * (2 * self.pd + alpha * self.dd),
            pd=self.pd + alpha * self.dd,
            p_sum=self.p_sum + alpha * self.d_sum,
        )


class _Iterate(NamedTuple):
    """To keep squares in range, g is divided by its max norm and H by `unit`."""

    p: Vector
    r: Vector
    d: Vector
    image: Vector
    """Hd."""
    rr: Array
    curvature: Array
    """rᵀHr for the residual that made d."""
    lengths: _Lengths
    unit: Array
    on_boundary: Array
    iterations: Array


class ConjugateResiduals(AbstractSolver):
    """It meets a tolerance on the gradient sooner than `Steihaug`, for one more vector.

    Its shorter iterates also take in more of the Krylov space before they reach the boundary. Where
    the curvature along r is negative or slight, it follows r to the boundary.
    """

    max_steps: int | None = None

    def solve(self, work: Subproblem, radius: Array, warm: None) -> tuple[Candidate, None]:
        hessian, grad, forcing = work
        peak = tree.nonzero(tree.max_abs(grad))
        downhill = tree.divide(grad, -peak)
        first_rr = tree.dot(downhill, downhill)
        target = choose_rtol(None, forcing, tree.eps(grad) ** TIGHT) ** 2 * first_rr
        max_steps = 2 * tree.size(grad) + 100 if self.max_steps is None else self.max_steps
        farthest = jnp.finfo(radius.dtype).max ** 0.4

        def iterate(it: _Iterate) -> _Iterate:
            product = hessian.mv(it.r)
            curvature = tree.dot(it.r, product)
            unit = jnp.where(
                it.iterations == 0, jnp.maximum(abs(curvature) / first_rr, peak / radius), it.unit
            )
            reach = jnp.minimum(radius * (unit / peak), farthest)
            # Along so flat an r, the model falls until far beyond the boundary.
            is_flat = ~(curvature / unit * reach > 0.01 * it.rr * jnp.sqrt(it.rr))
            beta = jnp.where(is_flat, 0, curvature / it.curvature)
            d = tree.add_scaled(it.r, beta, it.d)
            image = tree.add_scaled(tree.scale(beta, it.image), 1 / unit, product)
            lengths = it.lengths.turned(beta, it.rr)
            alpha, d_norm = curvature / unit / tree.dot(image, image), jnp.sqrt(lengths.dd)
            limit = forward_crossing(reach**2 - lengths.pp, lengths.pd / d_norm) / d_norm
            on_boundary = is_flat | ~(alpha < limit)
            alpha = jnp.where(on_boundary, limit, alpha)
            r = tree.add_scaled(it.r, -alpha, image)
            return _Iterate(
                p=tree.add_scaled(it.p, alpha * (peak / unit), d),
                r=r,
                d=d,
                image=image,
                rr=tree.dot(r, r),
                curvature=curvature,
                lengths=lengths.moved(alpha),
                unit=unit,
                on_boundary=on_boundary,
                iterations=it.iterations + 1,
            )

        zero, nothing = jnp.zeros_like(radius), tree.zeros_like(grad)
        last = loops.while_loop(
            lambda it: ~it.on_boundary & (it.rr > target) & (it.iterations < max_steps),
            iterate,
            _Iterate(
                p=nothing,
                r=downhill,
                d=nothing,
                image=nothing,
                rr=first_rr,
                curvature=zero + jnp.inf,
                lengths=_Lengths(*[zero] * 5),
                unit=peak,
                on_boundary=jnp.zeros((), bool),
                iterations=count(),
            ),
        )
        slope = tree.dot(grad, last.p)
        value = 0.5 * (slope - peak * tree.dot(last.r, last.p))
        return Candidate(
            p=last.p,
            value=value,
            length=jnp.sqrt(last.lengths.pp) * (peak / last.unit),
            multiplier=zero,
            on_boundary=last.on_boundary,
            hard_case=jnp.zeros((), bool),
            status=outcome(value, last.on_boundary | (last.rr <= target)),
            iterations=last.iterations,
            products=last.iterations,
            slope=slope,
        ), None

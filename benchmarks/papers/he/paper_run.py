"""trjax's CG-PC iteration under the paper's stopping test, which `CGPC` itself doesn't use."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from benchmarks.papers.he import paper
from benchmarks.papers.he.examples import Example, paper_error
from trjax._operators.base import Product
from trjax._subproblem.krylov import cgpc

_MAX_CONTRACTIONS = 100_000


class PaperRun(NamedTuple):
    x: Array
    cg_steps: Array
    scaling: Array
    contractions: Array
    converged: Array


@partial(jax.jit, static_argnames="is_scaled")
def solve(example: Example, radius: float, is_scaled: bool) -> PaperRun:
    # The pieces measure x by the radius, the gradient by ‖c‖, and so μ by their ratio.
    c_norm = jnp.linalg.norm(example.c)
    scaled = cgpc.Scaled(Product(example.product), radius / c_norm)
    first, _ = cgpc.conjugate_gradient_phase(scaled, example.c / c_norm, 0.0, example.c.size)
    mu = cgpc.paper_scaling(first) if is_scaled else 1 / scaled.factor

    def passes(it: cgpc.Iterate) -> Array:
        return paper_error(radius * it.x, c_norm * it.gradient, radius, c_norm) <= paper.TOLERANCE

    def until_next_test(it: cgpc.Iterate) -> cgpc.Iterate:
        return lax.fori_loop(
            0, paper.TEST_INTERVAL, lambda _, it: cgpc.contract(scaled, it, mu), it
        )

    last = lax.while_loop(
        lambda it: ~passes(it) & (it.iterations - first.iterations < _MAX_CONTRACTIONS),
        until_next_test,
        first,
    )
    contractions = last.iterations - first.iterations
    return PaperRun(
        radius * last.x, first.iterations, mu * scaled.factor, contractions, passes(last)
    )

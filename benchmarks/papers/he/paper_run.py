"""`CGPC` under the paper's stopping test, which it doesn't use itself.

The solver is cut off after a chosen number of iterations, and bisection finds the numbers sought.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

import trjax
from benchmarks.papers.he import paper
from benchmarks.papers.he.examples import Example, paper_error
from trjax import extend

_MAX_CONTRACTIONS = 100_000


class PaperRun(NamedTuple):
    x: Array
    cg_steps: int
    scaling: float
    contractions: int
    converged: bool


class _Seen(NamedTuple):
    x: Array
    on_boundary: Array
    slope: Array
    passes: Array


@partial(jax.jit, static_argnames="is_scaled")
def _after(example: Example, radius: float, iterations: int, is_scaled: bool) -> _Seen:
    solver = trjax.CGPC(rtol=0.0, max_steps=1, scaling=None if is_scaled else 1.0)
    solver = eqx.tree_at(lambda s: s.max_steps, solver, iterations)
    # With a forcing term it runs as inside `minimize`, and takes convexity on trust.
    problem = extend.Subproblem(extend.Product(example.product), example.c, jnp.zeros(()))
    step, _ = solver.solve(solver.prepare(problem), jnp.asarray(radius, float), None)
    gradient = example.product(step.p) + example.c
    error = paper_error(step.p, gradient, radius, jnp.linalg.norm(example.c))
    return _Seen(step.p, step.on_boundary, jnp.linalg.norm(gradient), error <= paper.TOLERANCE)


def _first(holds: Callable[[int], bool], most: int) -> int:
    """A count at which the test holds and one fewer doesn't, or `most`."""
    low, high = 0, 1
    while high < most and not holds(high):
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def solve(example: Example, radius: float, is_scaled: bool) -> PaperRun:
    after = partial(_after, example, radius, is_scaled=is_scaled)
    cg_steps = _first(lambda k: bool(after(k).on_boundary), example.c.size)
    scaling = radius / float(after(cg_steps).slope) if is_scaled else 1.0
    contractions = paper.TEST_INTERVAL * _first(
        lambda tests: bool(after(cg_steps + tests * paper.TEST_INTERVAL).passes),
        _MAX_CONTRACTIONS // paper.TEST_INTERVAL,
    )
    last = after(cg_steps + contractions)
    return PaperRun(last.x, cg_steps, scaling, contractions, bool(last.passes))

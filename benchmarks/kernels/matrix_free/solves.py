"""One large matrix-free solve, and the memory that it takes."""

import re

import jax
import jax.numpy as jnp
import numpy as np

import trjax
from benchmarks.harness.markdown import duration, mark
from benchmarks.harness.memory import working_vectors
from benchmarks.harness.timing import compile_ahead, timed

SOLVERS = ("Steihaug", "GLTR", "CGPC", "IPSSM")
HEADER = (
    *("Solver", "Vectors", "Bound", "Within it", "Status", "Products"),
    *("Model value", "Residual", "Time", "Compile"),
)

_RADIUS = 0.4


def row(name: str, n: int) -> list[object]:
    solver = getattr(trjax, name)
    rng = np.random.default_rng(0)
    diagonal, grad = jax.device_put((rng.uniform(2, 4, n), rng.standard_normal(n) / np.sqrt(n)))

    def solve(diagonal: jax.Array, grad: jax.Array) -> trjax.Step:
        hessian = jax.tree_util.Partial(_product, diagonal)
        return trjax.solve_subproblem(hessian, grad, _RADIUS, solver=solver())

    call, compile_seconds = compile_ahead(solve, diagonal, grad)
    step, seconds = timed(lambda: jax.block_until_ready(call(diagonal, grad)))
    residual = _product(diagonal, step.p) + step.multiplier * step.p + grad
    vectors, bound = working_vectors(call, n), _stated_bound(solver)
    return [
        *(name, f"{vectors:.1f}", bound, mark(vectors < bound)),
        *(trjax.Status(int(step.status)).name, int(step.stats.hvp_evals), f"{step.value:.10f}"),
        f"{jnp.linalg.norm(residual) / jnp.linalg.norm(grad):.1e}",
        *(duration(seconds), duration(compile_seconds)),
    ]


def _product(diagonal: jax.Array, v: jax.Array) -> jax.Array:
    return diagonal * v - jnp.roll(v, 1) - jnp.roll(v, -1)


def _stated_bound(solver: type) -> int:
    """Read from the docstring, so that the promise and the check can't drift apart."""
    match = re.search(r"below\s+(\d+)\s+vectors", solver.__doc__ or "")
    if match is None:
        raise ValueError(f"The docstring of {solver.__name__} doesn't say 'below N vectors'.")
    return int(match[1])

"""Each measurement gives one row of a table, and runs in a worker of its own."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import trjax
from benchmarks.harness.markdown import duration
from benchmarks.harness.memory import working_bytes
from benchmarks.harness.timing import best_of, compile_ahead
from benchmarks.problems.sparse import problems

GRIDS = {
    "Chain of 12,000": ((12_000,), 1),
    "Grid of 100²": ((100, 100), 1),
    "Grid of 60², 3 unknowns a node": ((60, 60), 3),
    "Grid of 300²": ((300, 300), 1),
    "Grid of 25³": ((25, 25, 25), 1),
}
_ROUNDS = 3


def _matrix(folder: Path, name: str) -> scipy.sparse.csr_array:
    if name in GRIDS:
        (sides, unknowns), matrix = GRIDS[name], scipy.sparse.csr_array((1, 1))
        for side in sides:
            line = scipy.sparse.diags_array([-1.0, 2.1, -1], offsets=[-1, 0, 1], shape=(side, side))
            matrix = scipy.sparse.kronsum(matrix, line)
        return scipy.sparse.csr_array(scipy.sparse.kron(matrix, np.eye(unknowns) + 0.1))
    jacobian = trjax.find_sparsity(*problems.load(folder, name)).astype(float)
    jacobian.data = np.random.default_rng(0).normal(size=jacobian.nnz)
    return scipy.sparse.csr_array(jacobian.T @ jacobian + scipy.sparse.eye_array(jacobian.shape[1]))


def against_cholmod(folder: Path, name: str) -> list[Any]:
    """An interior step of `solve_subproblem` is one factorisation, three solves and a product."""
    from cvxopt import cholmod, matrix, spmatrix

    whole = _matrix(folder, name).tocoo()
    lower, grad = scipy.sparse.tril(whole), np.ones(whole.shape[0])
    theirs = spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
    factor, solution = cholmod.symbolic(theirs), matrix(grad)
    cholmod.numeric(theirs, factor)
    cholmod.solve(factor, solution)
    radius, indices = 2 * np.linalg.norm(solution), jnp.stack(whole.coords, axis=1)

    def step(values: jax.Array) -> Any:
        hessian = BCOO((values, indices), shape=whole.shape)
        return trjax.solve_subproblem(hessian, grad, radius, solver=trjax.MoreSorensen())

    call, values = compile_ahead(step, whole.data).call, jnp.asarray(whole.data)
    found = call(values)
    assert found.success and found.stats.iterations == 1
    np.testing.assert_allclose(-found.p, np.ravel(solution), atol=1e-9 * radius)
    rounds = [
        (best_of(lambda: cholmod.numeric(theirs, factor))[1], best_of(call, values)[1])
        for _ in range(_ROUNDS)
    ]
    seconds = np.min(rounds, axis=0)
    return [name, *map(duration, seconds), f"{seconds[1] / seconds[0]:.1f}"]


def growth(poses: int) -> list[Any]:
    from cvxopt import cholmod, spmatrix

    residual, start, measurements = problems.graph_problem(problems.generated_graph(poses))

    def solve(start: jax.Array) -> Any:
        return trjax.least_squares(residual, start, measurements, gtol=0, max_steps=3)

    compiled = compile_ahead(solve, start)
    jacobian = trjax.find_sparsity(residual, start, measurements).astype(float)
    lower = scipy.sparse.tril(jacobian.T @ jacobian + scipy.sparse.eye_array(start.size)).tocoo()
    theirs = spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
    factor = cholmod.symbolic(theirs)
    _, factoring = best_of(lambda: cholmod.numeric(theirs, factor))
    entries, step = len(cholmod.getfactor(factor)), best_of(compiled.call, start)[1] / 3
    memory = f"{working_bytes(compiled.call) / 2**20:.0f} MB"
    return [f"{poses:,}", f"{entries:,}", duration(factoring), duration(step), memory]


def gradient(folder: Path, name: str) -> list[Any]:
    residual, start, measurements = problems.load(folder, name)

    def loss(measurements: jax.Array) -> jax.Array:
        return jnp.mean((trjax.least_squares(residual, start, measurements).x - start) ** 2)

    value, slope = (compile_ahead(f, measurements).call for f in (loss, jax.grad(loss)))
    change = 1e-7 * np.random.default_rng(0).normal(size=measurements.shape)
    difference = (value(measurements + change) - value(measurements - change)) / 2
    error = abs(np.sum(slope(measurements) * change) / difference - 1)
    rounds = [[best_of(f, measurements, repeats=1)[1] for f in (value, slope)] for _ in range(5)]
    seconds = np.min(rounds, axis=0)
    return [name, *map(duration, seconds), f"{seconds[1] / seconds[0]:.2f}", f"{error:.0e}"]

"""Gaussian peaks, beside a Levenberg-Marquardt loop that has no safeguards."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import trjax
from benchmarks.problems.batches.race import Row, race

_T = np.linspace(-3, 3, 49)
_CHUNK, _STEP_TOLERANCE, _MAX_STEPS = 50, 1e-8, 100


def residual(p: Array, data: Array) -> Array:
    return p[0] * jnp.exp(-0.5 * ((_T - p[1]) / p[2]) ** 2) + p[3] - data


def draw(lanes: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    truth = rng.uniform([2, -0.5, 0.6, 0.5], [5, 0.5, 1.2, 1.5], (lanes, 4))
    data = np.asarray(jax.vmap(residual)(truth, 0.1 * rng.standard_normal((lanes, len(_T)))))
    low, ones = data.min(axis=1), np.ones(lanes)
    return np.column_stack([data.max(axis=1) - low, _T[data.argmax(axis=1)], ones, low]), data


def fit(start: Array, data: Array) -> tuple[Array, Array, Array]:
    sol = trjax.least_squares(residual, start, (data,))
    return sol.x, sol.success, sol.stats.steps


class _Bare(NamedTuple):
    p: Array
    damping: Array
    steps: Array
    is_done: Array


def _solve(matrix: list[list[Array]], rhs: list[Array]) -> Array:
    """By unrolled elimination."""
    size = len(rhs)
    for k in range(size):
        for i in range(k + 1, size):
            factor = matrix[i][k] / matrix[k][k]
            matrix[i] = [a - factor * b for a, b in zip(matrix[i], matrix[k], strict=True)]
            rhs[i] -= factor * rhs[k]
    for k in reversed(range(size)):
        rhs[k] = (rhs[k] - sum(matrix[k][j] * rhs[j] for j in range(k + 1, size))) / matrix[k][k]
    return jnp.stack(rhs)


def _bare_fit(start: Array, data: Array) -> tuple[Array, Array, Array]:
    def step(last: _Bare) -> _Bare:
        r, push = jax.linearize(lambda p: residual(p, data), last.p)
        columns = [push(axis) for axis in jnp.eye(len(start))]
        normal = [
            [jnp.sum(a * b) * (1 + last.damping * (a is b)) for b in columns] for a in columns
        ]
        move = _solve(normal, [-jnp.sum(a * r) for a in columns])
        is_lower = jnp.sum(residual(last.p + move, data) ** 2) <= jnp.sum(r**2)
        is_done = jnp.max(jnp.abs(move)) <= _STEP_TOLERANCE * jnp.max(jnp.abs(last.p))
        damping = last.damping * jnp.where(is_lower, 0.1, 10)
        return _Bare(last.p + is_lower * move, damping, last.steps + 1, is_done)

    first = _Bare(start, jnp.array(1e-3), jnp.array(0), jnp.array(False))
    last = jax.lax.while_loop(lambda s: ~s.is_done & (s.steps < _MAX_STEPS), step, first)
    return last.p, last.is_done, last.steps


def bare(starts: Array, data: Array) -> tuple[Array, Array, Array]:
    return jax.lax.map(lambda row: _bare_fit(*row), (starts, data), batch_size=_CHUNK)


def _errors(found: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The length of one more Gauss-Newton step, by NumPy."""
    jacobians, residuals = (jax.vmap(f)(found, data) for f in (jax.jacfwd(residual), residual))
    return np.abs(np.linalg.pinv(np.asarray(jacobians)) @ np.asarray(residuals)[..., None])


def rows(lanes: int = 10_000) -> list[Row]:
    starts, data = draw(lanes)
    solvers = {"trjax": jax.vmap(fit), "A bare loop": bare}
    return race(solvers, (starts, data), lambda found: _errors(found, data).max())

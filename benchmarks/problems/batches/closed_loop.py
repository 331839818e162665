"""Linear model-predictive control of a chain of masses, beside PIQP called from Python.

The variables are 20 moves of two bounded forces, and three positions are limited at every move.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

import trjax
from benchmarks.problems.batches.race import Row, race

_MASSES, _FORCES, _HORIZON, _TURNS = 3, 2, 20, 200
_MOST_FORCE, _MOST_SHIFT, _PRICE, _INTERVAL = 0.5, 1.0, 0.1, 0.3
_PIQP_TOLERANCE = 1e-8


def _dynamics() -> tuple[np.ndarray, np.ndarray]:
    springs = np.eye(_MASSES, k=1) + np.eye(_MASSES, k=-1) - 2 * np.eye(_MASSES)
    rates = np.zeros((2 * _MASSES + _FORCES,) * 2)
    rates[:_MASSES, _MASSES : 2 * _MASSES] = np.eye(_MASSES)
    rates[_MASSES : 2 * _MASSES, :_MASSES] = springs
    rates[[_MASSES, 2 * _MASSES - 1], [-2, -1]] = 1
    step = scipy.linalg.expm(_INTERVAL * rates)[: 2 * _MASSES]
    return step[:, : 2 * _MASSES], step[:, 2 * _MASSES :]


_A, _B = _dynamics()
_POWERS = [np.linalg.matrix_power(_A, k) for k in range(_HORIZON + 1)]
_FREE = np.vstack(_POWERS[1:])
_FORCED = np.block(
    [[_POWERS[max(i - j, 0)] @ _B * (i >= j) for j in range(_HORIZON)] for i in range(_HORIZON)]
)
_IS_POSITION = np.arange(len(_FREE)) % (2 * _MASSES) < _MASSES
_Q, _G = _FORCED.T @ _FORCED + _PRICE * np.eye(_FORCED.shape[1]), _FORCED[_IS_POSITION]
_LINEAR, _DRIFT = _FORCED.T @ _FREE, _FREE[_IS_POSITION]


def advance(now: Any, force: Any) -> Any:
    return _A @ now + _B @ force


def plan(now: Array, state: trjax.State | None) -> trjax.Solution:
    cost, drift = _LINEAR @ now, _DRIFT @ now
    return trjax.minimize(
        lambda u: u @ _Q @ u / 2 + cost @ u,
        jnp.zeros(len(_Q)),
        bounds=(-_MOST_FORCE, _MOST_FORCE),
        inequality=lambda u: (_MOST_SHIFT - (shift := _G @ u + drift), _MOST_SHIFT + shift),
        state=state,
    )


def by_trjax(first: Array, gusts: Array) -> tuple[Array, Array, Array]:
    def turn(carry: Any, gust: Array) -> tuple[Any, Any]:
        now, state = carry
        sol = plan(now, state)
        shifted = jnp.append(sol.x[_FORCES:], sol.x[-_FORCES:])
        state = sol.state.moved_to(shifted)
        force = sol.x[:_FORCES]
        return (advance(now, force) + gust, state), (force, sol.success, sol.stats.steps)

    return jax.lax.scan(turn, (first, trjax.blank_state(plan, first, None)), gusts)[1]


def by_piqp(now: np.ndarray, gusts: np.ndarray) -> tuple[Any, Any, Any]:
    import piqp

    solver, limit, found = piqp.DenseSolver(), np.full(len(_Q), _MOST_FORCE), []
    solver.settings.eps_abs = _PIQP_TOLERANCE
    room = np.full(len(_G), _MOST_SHIFT)
    hessian, rows = np.asfortranarray(_Q), np.asfortranarray(_G)
    solver.setup(hessian, 0 * limit, G=rows, h_l=-room, h_u=room, x_l=-limit, x_u=limit)
    for gust in gusts:
        drift = _DRIFT @ now
        solver.update(c=_LINEAR @ now, h_l=-room - drift, h_u=room - drift)
        is_solved = solver.solve() == piqp.PIQP_SOLVED
        force = solver.result.x[:_FORCES].copy()
        found.append((force, is_solved, solver.result.info.iter))
        now = advance(now, force) + gust
    forces, successes, steps = map(np.array, zip(*found, strict=True))
    return forces, successes, steps


def draw() -> tuple[np.ndarray, np.ndarray]:
    gusts = 0.17 * np.random.default_rng(0).standard_normal((_TURNS, 2 * _MASSES))
    gusts[:, :_MASSES] = 0
    return np.array([0.9, -0.2, -0.6, 0.3, 0.5, 0]), gusts


def rows() -> list[Row]:
    inputs = draw()
    forces = by_piqp(*inputs)[0]
    return race({"trjax": by_trjax}, inputs, lambda u: np.abs(u - forces).max(), {"PIQP": by_piqp})

"""A batch of QPs, and the gradient of a loss of their solutions in the costs and the limits.

Each minimises xᵀQx/2 + cᵀx subject to Σx = 1 and Gx ≥ h. The solution and its multipliers are
chosen, and c and h derived. The error is the largest in a solution or a gradient, over the largest
entry of its kind.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import trjax
from benchmarks.device.job import OURS, Job

_VARIABLES, _INEQUALITIES, _ACTIVE = 20, 10, 4
_TOLERANCES = {"float32": 1e-3, "float64": 1e-8}


def build(is_small: bool, dtype: str) -> Job:
    lanes, rng = 16 if is_small else 1000, np.random.default_rng(0)
    root = rng.standard_normal((_VARIABLES, _VARIABLES))
    hessian = root @ root.T / _VARIABLES + np.eye(_VARIABLES)
    rows = rng.standard_normal((_INEQUALITIES, _VARIABLES)) / _VARIABLES**0.5
    x, weights = rng.standard_normal((2, lanes, _VARIABLES))
    x += (1 - x.sum(axis=1, keepdims=True)) / _VARIABLES
    is_active = rng.random((lanes, _INEQUALITIES)).argsort(axis=1) < _ACTIVE
    multipliers, slacks = rng.uniform(0.5, 2, (2, *is_active.shape)) * [is_active, ~is_active]
    costs = multipliers @ rows + rng.standard_normal((lanes, 1)) - x @ hessian
    exact = (x, *_gradients(hessian, rows, is_active, weights))

    def error(found: tuple[np.ndarray, ...]) -> float:
        return np.max([abs(a - b).max() / abs(b).max() for a, b in zip(found, exact, strict=True)])

    inputs = tuple(a.astype(dtype) for a in (costs, x @ rows.T - slacks, hessian, rows, weights))
    size = f"{lanes:,} × {_VARIABLES} variables"
    return Job(size, inputs, {OURS: _layer}, error, _TOLERANCES[dtype])


def _gradients(
    hessian: np.ndarray, rows: np.ndarray, is_active: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From the KKT system of each lane's active set."""
    in_costs, in_limits = np.zeros(weights.shape), np.zeros(is_active.shape)
    for lane, active in enumerate(is_active):
        normals = np.vstack([rows[active], np.ones(_VARIABLES)])
        kkt = np.block([[hessian, normals.T], [normals, np.zeros((_ACTIVE + 1, _ACTIVE + 1))]])
        adjoint = np.linalg.solve(kkt, np.pad(weights[lane], (0, _ACTIVE + 1)))
        in_costs[lane], in_limits[lane, active] = -adjoint[:_VARIABLES], adjoint[_VARIABLES:-1]
    return in_costs, in_limits


def _layer(
    costs: Array, limits: Array, hessian: Array, rows: Array, weights: Array
) -> tuple[tuple[Array, ...], Array]:
    def solve(cost: Array, limit: Array) -> tuple[Array, Array]:
        solution = trjax.minimize(
            lambda x: x @ hessian @ x / 2 + cost @ x,
            jnp.zeros_like(cost),
            equality=lambda x: jnp.sum(x) - 1,
            inequality=lambda x: rows @ x - limit,
        )
        return solution.x, solution.success

    x, pull_back, success = jax.vjp(jax.vmap(solve), costs, limits, has_aux=True)
    return (x, *pull_back(weights)), success

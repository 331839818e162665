"""Dense QPs with the gradient of a loss in all of their data, beside `qpax`.

Each solution and its multipliers are planted. The error is that of x or of the gradient in c.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import trjax
from benchmarks.problems.batches.race import Row, race

_VARIABLES, _INEQUALITIES, _EQUALITIES, _ACTIVE = 20, 40, 3, 12
_QPAX_TOLERANCE = 1e-8


class Program(NamedTuple):
    """Minimise ½xᵀQx + cᵀx subject to Ax = b and Gx ≤ h."""

    q: Any
    c: Any
    a: Any
    b: Any
    g: Any
    h: Any


def draw(lanes: int, dtype: str = "float64", seed: int = 0) -> tuple[Program, Any, Any]:
    """The programs, their solutions, and the gradient of Σx in c."""
    rng, n = np.random.default_rng(seed), _VARIABLES
    root, a, g = (rng.standard_normal((lanes, k, n)) for k in (n, _EQUALITIES, _INEQUALITIES))
    q, x = root.mT @ root / n + 0.1 * np.eye(n), rng.standard_normal((lanes, n, 1))
    is_active = (np.arange(_INEQUALITIES) < _ACTIVE)[:, None]
    sizes = rng.exponential(1, (lanes, _INEQUALITIES, 1))
    c = a.mT @ rng.standard_normal((lanes, _EQUALITIES, 1)) - g.mT @ (is_active * sizes) - q @ x
    h = g @ x + ~is_active * sizes
    rows = np.concatenate([a, g[:, :_ACTIVE]], axis=1)
    kkt = np.block([[q, rows.mT], [rows, np.zeros((lanes, *(rows.shape[1],) * 2))]])
    gradient = -np.linalg.inv(kkt)[:, :n, :n].sum(axis=2)
    program = Program(q, c[..., 0], a, (a @ x)[..., 0], g, h[..., 0])
    return jax.tree.map(lambda part: part.astype(dtype), program), x[..., 0], gradient


def by_trjax(p: Program) -> tuple[Array, tuple[Array, Array]]:
    sol = trjax.minimize(
        lambda x: x @ p.q @ x / 2 + p.c @ x,
        jnp.zeros_like(p.c),
        equality=lambda x: p.a @ x - p.b,
        inequality=lambda x: p.h - p.g @ x,
    )
    return sol.x, (sol.success, sol.stats.steps)


def _by_qpax(p: Program) -> tuple[Array, tuple[Array, Array]]:
    """Its differentiable call reports no status."""
    import qpax

    x = qpax.solve_qp_primal(*p, solver_tol=_QPAX_TOLERANCE, target_kappa=_QPAX_TOLERANCE)
    return x, (jnp.all(jnp.isfinite(x)), jnp.nan)


def with_gradient(solve: Any, programs: Program) -> tuple[Any, Array, Array]:
    x, pull_back, counts = jax.vjp(jax.vmap(solve), programs, has_aux=True)
    return (x, *pull_back(jnp.ones_like(x))), *counts


def rows(lanes: int = 512) -> list[Row]:
    programs, x, gradient = draw(lanes)

    def error(found: tuple[np.ndarray, Program]) -> float:
        errors = np.maximum(np.abs(found[0] - x), np.abs(found[1].c - gradient)).max(axis=1)
        return np.nanmedian(errors)

    solvers = {"trjax": by_trjax, "`qpax`": _by_qpax}
    jitted = {name: functools.partial(with_gradient, solve) for name, solve in solvers.items()}
    return race(jitted, (programs,), error)

"""Maros and Mészáros's convex QPs, from OSQP's MATLAB files: trjax's steps and PIQP's."""

from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse

import trjax

_INFINITE = 1e19


class Program(NamedTuple):
    """Minimise ½xᵀPx + qᵀx + r subject to Ax = b, Gx ≥ h and the bounds."""

    p: Any
    q: np.ndarray
    r: float
    a: Any
    b: np.ndarray
    g: Any
    h: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def load(path: Path) -> Program:
    file = scipy.io.loadmat(path)
    q, low, high = (file[key].ravel().astype(float) for key in "qlu")
    low, high = np.where(low < -_INFINITE, -np.inf, low), np.where(high > _INFINITE, np.inf, high)
    n = len(q)
    rows, (low, lower), (high, upper) = (
        scipy.sparse.csr_array(file["A"]).astype(float)[:-n],
        *(np.split(side, [-n]) for side in (low, high)),
    )
    is_equality = low == high
    has_low, has_high = (np.isfinite(side) & ~is_equality for side in (low, high))
    g = scipy.sparse.vstack([rows[has_low], -rows[has_high]]).tocsr()
    p, h = scipy.sparse.csr_array(file["P"]).astype(float), np.append(low[has_low], -high[has_high])
    return Program(p, q, file["r"].item(), rows[is_equality], low[is_equality], g, h, lower, upper)


def _times(matrix: Any, x: Any) -> Any:
    entries = matrix.tocoo()
    return jnp.zeros(matrix.shape[0]).at[entries.row].add(entries.data * x[entries.col])


def by_trjax(qp: Program) -> trjax.Solution:
    return trjax.minimize(
        lambda x: x @ _times(qp.p, x) / 2 + qp.q @ x + qp.r,
        np.zeros(len(qp.q)),
        bounds=(qp.lower, qp.upper),
        equality=(lambda x: _times(qp.a, x) - qp.b) if len(qp.b) else None,
        inequality=(lambda x: _times(qp.g, x) - qp.h) if len(qp.h) else None,
    )


def by_piqp(qp: Program) -> tuple[bool, int, float]:
    import piqp

    solver, (p, a, g) = piqp.SparseSolver(), map(scipy.sparse.csc_matrix, (qp.p, qp.a, qp.g))
    solver.setup(p, qp.q, a, qp.b, g, qp.h, np.full(len(qp.h), np.inf), qp.lower, qp.upper)
    is_solved = solver.solve() == piqp.PIQP_SOLVED
    return is_solved, solver.result.info.iter, solver.result.info.primal_obj + qp.r


def compare(path: Path) -> dict[str, Any]:
    qp = load(path)
    sol, (is_solved, iterations, value) = by_trjax(qp), by_piqp(qp)
    return {
        "name": path.stem,
        "n": len(qp.q),
        "solved": [bool(sol.success), is_solved],
        "steps": [int(sol.stats.steps), iterations],
        "gap": (float(sol.value) - value) / max(abs(value), 1),
    }

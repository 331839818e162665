"""The factors of the Jacobian that SciPy's "hybr" and "lm" return, laid out as MINPACK has them."""

from typing import Any

import numpy as np
import scipy.linalg


def hybr_factors(jacobian: np.ndarray, residual: np.ndarray) -> dict[str, Any]:
    """J = QR. `fjac` is Qᵀ, and `r` the upper triangle of R by rows."""
    q, r = _qr(jacobian)
    return {"fjac": q.T, "r": r[np.triu_indices(len(r), 0, r.shape[1])], "qtf": q.T @ residual}


def lm_factors(jacobian: np.ndarray, residual: np.ndarray) -> dict[str, Any]:
    """J[:, `ipvt`] = QR. `fjac` has the shape of Jᵀ, and starts with Rᵀ."""
    q, r, order = _qr(jacobian, pivoting=True)
    padded = np.pad(r.T, ((0, 0), (0, len(jacobian) - len(r))))
    return {"fjac": padded, "ipvt": order, "qtf": q.T @ residual}


def lm_covariance(factors: dict[str, Any]) -> np.ndarray | None:
    """(JᵀJ)⁻¹, or None if J is singular."""
    size, rows = factors["fjac"].shape
    r = factors["fjac"][:, :size].T
    if rows < size or not np.diag(r).all():
        return None
    root = scipy.linalg.solve_triangular(r, np.eye(size, dtype=r.dtype), check_finite=False)
    root = root[np.argsort(factors["ipvt"])]
    with np.errstate(all="ignore"):  # Near a singular J the entries overflow.
        return root @ root.T


def _qr(matrix: np.ndarray, *, pivoting: bool = False) -> Any:
    """On the host, since JAX can't pivot on every device."""
    return scipy.linalg.qr(matrix, mode="economic", pivoting=pivoting, check_finite=False)

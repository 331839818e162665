"""How far a point is from first-order optimality, judged without any solver's multipliers."""

import math

import numpy as np
from scipy.optimize import lsq_linear

from benchmarks.problems.cutest.records import KKT_TOLERANCE

Box = tuple[np.ndarray, np.ndarray]
# A constraint's values and its Jacobian.
Linearised = tuple[np.ndarray, np.ndarray]


def projected_gradient_norm(x: np.ndarray, grad: np.ndarray, bounds: Box | None) -> float:
    if bounds is not None:
        # This is x − clip(x − grad), in a form where a large x cannot round the gradient away.
        grad = np.clip(grad, x - bounds[1], x - bounds[0])
    return float(np.abs(grad).max())


def kkt_residual(
    x: np.ndarray,
    grad: np.ndarray,
    bounds: Box | None,
    equality: Linearised | None = None,
    inequality: Linearised | None = None,
) -> float:
    """The largest of the violation, the Lagrangian's gradient and the complementarity error."""
    nothing = np.zeros(0), np.zeros((0, x.size))
    misses, equality_rows = equality or nothing
    slacks, inequality_rows = inequality or nothing
    if bounds is not None:
        is_finite = np.isfinite(np.concatenate(bounds))
        slacks = np.append(slacks, np.concatenate([x - bounds[0], bounds[1] - x])[is_finite])
        normals = np.vstack([np.eye(x.size), -np.eye(x.size)])
        inequality_rows = np.vstack([inequality_rows, normals[is_finite]])

    # A multiplier is free of charge only where its constraint is active within the tolerance.
    charges = np.append(np.zeros_like(misses), np.maximum(slacks - KKT_TOLERANCE, 0))
    matrix = np.vstack([np.vstack([equality_rows, inequality_rows]).T, np.diag(charges)])
    target = np.append(grad, np.zeros_like(charges))
    if not all(np.isfinite(part).all() for part in (matrix, target, misses)):
        return math.inf
    lengths = np.linalg.norm(matrix, axis=0)
    matrix /= np.where(lengths > 0, lengths, 1)  # Constraints come in very different units.
    least = np.append(np.full_like(misses, -np.inf), np.zeros_like(slacks))
    fit = lsq_linear(matrix, target, (least, np.inf), method="bvls", tol=1e-15, max_iter=1000)
    return float(np.abs(np.concatenate([fit.fun, misses, np.minimum(slacks, 0)])).max())

"""A picture of a trust-region subproblem.

With H = Q diag(d) Qᵀ, the step p(λ) = −(H + λI)⁻¹g has length ‖Qᵀg / (d + λ)‖. That is the secular
curve. The solution has the least λ ≥ max(0, −min d) at which the curve is within the radius.
"""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from numpy.typing import ArrayLike

from .._api.solve_subproblem import solve_subproblem
from .._subproblem.base import Step
from .canvas import axes_or_new, draw_contours, grid


def subproblem(
    hessian: ArrayLike,
    grad: ArrayLike,
    radius: ArrayLike,
    *,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> Any:
    """Solve a small subproblem, and draw its secular curve ‖(H + λI)⁻¹g‖ with the solution marked.

    With two variables, it also draws the model's contours, the region and the step.

    Args:
        hessian: H, an (n, n) array that stands for its symmetric part.
        grad: g, a vector.
        radius: A positive, finite number.
        ax: One `Axes` for the curve alone, or if n = 2 a pair, for the model and the curve. The
            default is a new figure with all that can be drawn.

    Returns:
        The `Axes`, or a tuple of the two.
    """
    matrix, vector, size = _checked(hessian, grad, radius)
    step = solve_subproblem(matrix, vector, size)
    if ax is None and len(vector) == 2:
        ax = plt.subplots(1, 2, figsize=(9, 3.5), width_ratios=(3, 4), layout="constrained")[1]
    if ax is None or isinstance(ax, Axes):
        return _draw_curve(axes_or_new(ax), matrix, vector, size, step)
    if len(ax) != 2 or len(vector) != 2:
        raise ValueError("`ax` must be one `Axes`, or a pair of them if there are two variables.")
    return (
        _draw_model(ax[0], matrix, vector, size, step),
        _draw_curve(ax[1], matrix, vector, size, step),
    )


def _checked(hessian: Any, grad: Any, radius: Any) -> tuple[np.ndarray, np.ndarray, float]:
    try:
        matrix, vector, size = np.asarray(hessian, float), np.asarray(grad, float), float(radius)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "To be drawn, `hessian` must be a dense matrix, `grad` a vector and `radius` a number."
        ) from error
    if vector.ndim != 1 or matrix.shape != 2 * vector.shape:
        raise ValueError(
            f"`hessian` and `grad` must have shapes (n, n) and (n,), but have {matrix.shape} and "
            f"{vector.shape}."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(vector).all() and 0 < size < np.inf):
        raise ValueError("`hessian`, `grad` and `radius` must be finite, and `radius` positive.")
    return (matrix + matrix.T) / 2, vector, size


def _draw_model(ax: Axes, matrix: np.ndarray, grad: np.ndarray, radius: float, step: Step) -> Axes:
    mesh = grid(np.full(2, -1.4 * radius), np.full(2, 1.4 * radius))
    draw_contours(ax, mesh, mesh @ grad + 0.5 * np.sum(mesh @ matrix * mesh, axis=-1))
    ax.add_patch(Circle((0, 0), radius, facecolor=("C0", 0.1), edgecolor="C0"))
    p = np.asarray(step.p)
    ax.plot([0, p[0]], [0, p[1]], ".-", color="0.1", linewidth=1)
    ax.plot(*p, "*", color="C1", markersize=13, label="solution")
    ax.set(aspect="equal", xlabel="$p_0$", ylabel="$p_1$", title="model and region")
    return ax


def _draw_curve(ax: Axes, matrix: np.ndarray, grad: np.ndarray, radius: float, step: Step) -> Axes:
    eigenvalues, vectors = np.linalg.eigh(matrix)
    weights = vectors.T @ grad
    multiplier, least = float(step.multiplier), max(0.0, -eigenvalues[0])
    span = max(multiplier, abs(eigenvalues[0])) or np.abs(eigenvalues).max() or 1.0
    left, right = min(0.0, -eigenvalues[0]) - 0.5 * span, multiplier + span
    poles = -eigenvalues[(left < -eigenvalues) & (-eigenvalues < right)]
    # Near the hard case a pole is narrower than any even spacing.
    near = span * np.geomspace(1e-7, 1e-2, 30)
    beside_poles = np.add.outer(poles, np.append(-near, near))
    shifts = np.union1d(np.linspace(left, right, 600), np.append(beside_poles, multiplier))
    shifts = np.setdiff1d(shifts, poles)
    lengths = np.linalg.norm(weights / np.add.outer(shifts, eigenvalues), axis=1)

    ax.axvspan(left, least, color="0.92", label="λ < 0, or H + λI indefinite")
    ax.plot(shifts, lengths, color="0.1", label="‖p(λ)‖")
    ax.axhline(radius, color="C0", label="radius")
    length = float(np.linalg.norm(step.p))
    if step.hard_case:
        reached = min(length, float(np.interp(multiplier + near[-10], shifts, lengths)))
        ax.plot([multiplier] * 2, [reached, length], "--", color="C1", label="along an eigenvector")
    ax.plot(multiplier, length, "*", color="C1", markersize=13, label="solution")
    case = "hard case" if step.hard_case else "on the boundary" if step.on_boundary else "interior"
    ax.set(xlim=(left, right), ylim=(0, 2.5 * radius), xlabel="λ", ylabel="length of the step")
    ax.set_title(f"{case if step.success else 'not solved'}: λ = {multiplier:.4g}")
    ax.legend(loc="upper right", fontsize="small")
    return ax

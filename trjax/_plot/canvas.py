"""What the pictures share."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

GRID_POINTS = 161


def axes_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6, 4), layout="constrained")[1] if ax is None else ax


def grid(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Points that cover a rectangle, with their two coordinates on the last axis."""
    return np.stack(np.meshgrid(*np.linspace(lower, upper, GRID_POINTS).T), axis=-1)


def draw_contours(ax: Axes, points: np.ndarray, values: np.ndarray) -> None:
    """The levels are quantiles, crowded at the low end, so a narrow valley shows at any scale."""
    finite = values[np.isfinite(values)]
    if finite.size and finite.min() < finite.max():
        levels = np.unique(np.quantile(finite, np.linspace(0.05, 0.97, 13) ** 2))
        x, y = points[..., 0], points[..., 1]
        ax.contour(
            x, y, np.ma.masked_invalid(values), levels, colors="0.7", linewidths=0.7, linestyles="-"
        )
    ax.set_xlim(points[0, 0, 0], points[-1, -1, 0])
    ax.set_ylim(points[0, 0, 1], points[-1, -1, 1])

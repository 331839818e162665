"""Performance profiles, after Dolan and Moré (2002)."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .canvas import axes_or_new


def performance_profile(costs: Mapping[str, ArrayLike], *, ax: Axes | None = None) -> Axes:
    """Draw the share of problems that each solver finishes within a factor of the least cost.

    A curve's height at the left is how often its solver is best, and at the right how often it
    succeeds. A problem that no solver finishes counts against all of them.

    Args:
        costs: For each solver's name, a positive cost for each problem, in the same order. NaN or
            infinity marks a failure.
        ax: Where to draw. The default is a new figure.
    """
    table = _as_table(costs)
    ratios = table / np.fmin.reduce(table)
    right = max(2.0, 1.25 * np.fmax.reduce(ratios, axis=None, initial=1.0))
    ax = axes_or_new(ax)
    for name, row, style in zip(costs, ratios, itertools.cycle(["-", "--", "-.", ":"])):
        factors = np.union1d(row[np.isfinite(row)], [1.0, right])
        shares = np.searchsorted(np.sort(row), factors, side="right") / len(row)
        ax.step(factors, shares, where="post", linestyle=style, label=name)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, right), ylim=(-0.02, 1.02))
    ax.set(xlabel="cost, as a multiple of the least", ylabel="share of problems solved")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    return ax


def _as_table(costs: Mapping[str, ArrayLike]) -> np.ndarray:
    """A row for each solver, with NaN for every failure."""
    if not isinstance(costs, Mapping):
        raise TypeError("`costs` must be a mapping from each solver's name to its costs.")
    rows = {name: np.asarray(row, float) for name, row in costs.items()}
    shapes = {name: row.shape for name, row in rows.items()}
    if len(set(shapes.values())) != 1 or any(r.ndim != 1 or not r.size for r in rows.values()):
        raise ValueError(
            f"`costs` must hold vectors of one length, and not be empty. Its shapes are {shapes}."
        )
    table = np.stack(list(rows.values()))
    if np.any(table <= 0):
        raise ValueError("`costs` must be positive. Mark a failure with NaN or infinity.")
    return np.where(np.isfinite(table), table, np.nan)

"""Pictures of what is known after a fit: profiles, contours and bands."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._api.intervals import Profile
from .._api.propagate import propagate
from .._api.solution import Solution
from .._inputs.tracing.compiled import as_arguments
from .._results.names import entries
from .._uncertainty.quantiles import quantile, quantile_table
from .canvas import axes_or_new


def profile(result: Profile, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a profile, with its threshold and its interval.

    Args:
        result: From `trjax.profile` with `points`.
        name: Which quantity, as the printed result names it, if there are several.
        ax: Where to draw. The default is a new figure.
    """
    _check(result, "grid", "points")
    names = [own for own, _ in entries(result.estimate)]
    if name not in names and (name is not None or len(names) > 1):
        raise ValueError(f"`name` must be one of {names[:20]}, not {name!r}.")
    index = names.index(name or names[0])
    grid, rise, lower, upper = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(field)]).reshape(len(names), -1)[
            index
        ]
        for field in (result.grid, result.rise, result.lower, result.upper)
    )
    ax, is_found = axes_or_new(ax), np.isfinite(grid)
    (line,) = ax.plot(grid[is_found], rise[is_found], ".-")
    ax.axhline(float(result.threshold), color="0.4", linestyle="--", linewidth=1)
    ax.axvspan(
        *np.clip([lower[0], upper[0]], *ax.get_xlim()), color=line.get_color(), alpha=0.15, lw=0
    )
    ax.set(xlabel=names[index], ylabel="rise in $-2 \\log L$", ylim=(0, None))
    return ax


def contour(result: Profile, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the joint region of two quantities, and their estimate.

    Args:
        result: From `trjax.profile` with `contour`. For several levels, draw each on one `ax`.
        label: For a legend.
        ax: Where to draw. The default is a new figure.
    """
    _check(result, "contour", "contour")
    names, estimate = zip(*entries(result.estimate), strict=True)
    ax, points = axes_or_new(ax), np.asarray(result.contour)
    ax.plot(*np.concatenate([points, points[:1]]).T, label=label)
    ax.plot(*estimate, "+", color="0.1")
    ax.set(xlabel=names[0], ylabel=names[1])
    return ax


def band(
    model: Callable[..., Any],
    solution: Solution,
    grid: ArrayLike,
    args: Any = (),
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fitted curve `model(solution.x, grid, *args)`, in its confidence band.

    The band is pointwise, from `trjax.propagate`. It uses Student's quantile if the fit has
    estimated the variance of its data.

    Args:
        model: It returns one number for each point of the grid.
        solution: The result of a call with `covariance`.
        grid: A vector of points along the horizontal axis.
        args: Further arguments of `model`.
        level: The confidence level.
        ax: Where to draw. The default is a new figure.
    """
    rises, grid = quantile_table(level)[0], np.asarray(grid)
    value, error = map(np.asarray, propagate(model, solution, (grid, *as_arguments(args))))
    if grid.ndim != 1 or value.shape != grid.shape:
        raise ValueError(
            f"`grid` and the curve must be like vectors, not {grid.shape} and {value.shape}."
        )
    assert solution._uncertainty is not None
    width = error * float(quantile(rises, solution._uncertainty.noise.spare)) ** 0.5
    ax = axes_or_new(ax)
    (line,) = ax.plot(grid, value, label="fit")
    style: Any = {"color": line.get_color(), "alpha": 0.25, "lw": 0}
    ax.fill_between(grid, value - width, value + width, label=f"{100 * level:.3g}% band", **style)
    return ax


def _check(result: Any, field: str, option: str) -> None:
    if not isinstance(result, Profile):
        raise TypeError(f"`result` must be from `trjax.profile`, but is a {type(result).__name__}.")
    if getattr(result, field) is None:
        raise ValueError(f"`result` holds no curve. Call `trjax.profile` with `{option}=30`.")
    if result.status.ndim:
        raise ValueError(
            "`result` is a batch. Pick one with `jax.tree.map(lambda a: a[i], result)`."
        )

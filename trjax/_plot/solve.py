"""Pictures of a solve, from its history."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator

from .._api.solution import LeastSquaresSolution, Solution
from .._inputs.tracing.compiled import as_arguments, as_data, join, split
from .._inputs.variables.layout import Layout
from .._loop.watch import History
from .canvas import axes_or_new, draw_contours, grid

MOST_LANES = 100
REGION_STYLES: dict[str, dict[str, Any]] = {
    "region was reached": {"facecolor": ("C0", 0.08), "edgecolor": "C0"},
    "region had room": {"fill": False, "edgecolor": ("C0", 0.2)},
    "step was rejected": {"fill": False, "edgecolor": "C3", "linestyle": "--"},
}


def history(
    solution: Solution | Sequence[Solution] | Mapping[str, Solution], *, ax: Axes | None = None
) -> Axes:
    """Draw the gradient norm, the radius and the value above its least, against the step.

    Crosses mark rejected steps. The scale is logarithmic, so exact zeros are left out. For a batch
    it draws the gradient norm alone, of up to 100 solves, and likewise for several solutions.

    Args:
        solution: The result of a call with `history=True`, or a list of them, or a dict whose keys
            label them.
        ax: Where to draw. The default is a new figure.
    """
    if isinstance(solution, list | tuple):
        solution = {f"solve {number}": one for number, one in enumerate(solution)}
    if isinstance(solution, Mapping):
        records = {str(label): _history_of(one, "history") for label, one in solution.items()}
        ax = axes_or_new(ax)
        _draw_several(ax, records)
    else:
        record, ax = _history_of(solution, "history"), axes_or_new(ax)
        (_draw_batch if record.length.ndim else _draw_single)(ax, record)
    ax.set(xlabel="step", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    ax.legend(loc="lower left")
    return ax


def _draw_single(ax: Axes, record: History) -> None:
    value, grad_norm, radius, accepted = (
        np.asarray(column)[: int(record.length)]
        for column in (record.value, record.grad_norm, record.radius, record.accepted)
    )
    finite = np.where(np.isfinite(value), value, np.nan)
    ax.plot(_positive(grad_norm), ".-", label="gradient norm")
    ax.plot(_positive(finite - np.fmin.reduce(finite)), ".-", label="value − least value")
    ax.plot(_positive(radius), ".-", label="radius")
    rejected = np.flatnonzero(~accepted)
    if rejected.size:
        ax.plot(rejected, _positive(radius[rejected]), "x", color="C3", label="rejected step")


def _draw_batch(ax: Axes, record: History) -> None:
    lanes = np.asarray(record.grad_norm).reshape(-1, record.grad_norm.shape[-1])
    shown = lanes[:MOST_LANES, : int(record.length.max())]
    lines = ax.plot(_positive(shown).T, color="C0", alpha=0.4, linewidth=0.8)
    lines[0].set_label(f"gradient norm, {len(shown)} of {len(lanes)} solves")


def _draw_several(ax: Axes, records: dict[str, History]) -> None:
    for number, (label, record) in enumerate(records.items()):
        lanes = np.asarray(record.grad_norm).reshape(-1, record.grad_norm.shape[-1])
        shown = _positive(lanes[:MOST_LANES, : int(record.length.max())])
        ax.plot(shown.T, ".-", color=f"C{number}")[0].set_label(label)
    ax.set(ylabel="gradient norm")


def _positive(values: np.ndarray) -> np.ndarray:
    values = values.astype(float)
    return np.where(values > 0, values, np.nan)


def _history_of(solution: Any, option: str) -> History:
    if not isinstance(solution, Solution):
        raise TypeError(
            "`solution` must be the result of `minimize` or `least_squares`, but is a "
            f"{type(solution).__name__}."
        )
    record = solution.history
    if record is None or (option == "iterates" and record.x is None):
        raise ValueError(f"`solution` holds no {option}. Solve again with `{option}=True`.")
    return record


def path(
    fun: Callable[..., Any],
    solution: Solution,
    args: Any = (),
    *,
    scale: PyTree | None = None,
    regions: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the path of a solve in two variables, and its trust regions, over contours of `fun`.

    A history holds each region's radius but not its shape, which is a circle or, with `scale`, an
    ellipse. `least_squares` without `scale` picks its own shape as it goes, so it gets no regions.
    A preconditioner also reshapes them, and the solution doesn't say so: pass `regions=False`. If a
    step is longer than its region would be, the regions are left out with a warning.

    Args:
        fun: The objective. For `least_squares` it may be the residual r, and then the contours are
            those of ½‖r‖², without any robust loss.
        solution: The result of a call with `iterates=True`.
        args: The `args` of that call.
        scale: The `scale` of that call.
        regions: Whether to draw the regions. Those of rejected steps are dashed.
        ax: Where to draw. The default is a new figure.
    """
    record = _history_of(solution, "iterates")
    points = _iterates(record)
    is_fit = isinstance(solution, LeastSquaresSolution)
    units = np.ones(2)
    if scale is not None:
        units = np.asarray(ravel_pytree(Layout(solution.x, "x").broadcast(scale, "scale"))[0])

    lower, upper = _frame(points, units, is_square=not is_fit or scale is not None)
    mesh = grid(lower, upper)
    values = _evaluate(fun, solution, join(*split(as_data(as_arguments(args)))), mesh)
    ax = axes_or_new(ax)
    draw_contours(ax, mesh, values)
    if not is_fit or scale is not None:
        ax.set_aspect(units[0] / units[1] if np.ptp(np.log10(units)) > 1 else 1)
        if regions:
            _draw_regions(ax, record, points, units)
    ax.plot(*points.T, ".-", color="0.1", linewidth=1, label="path")
    ax.plot(*points[0], "o", color="C2", label="start")
    end = "end" if solution.stats.steps < len(points) else "end of history"
    ax.plot(*points[-1], "*", color="C1", markersize=13, label=end)
    ax.set(xlabel="$x_0$", ylabel="$x_1$")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _iterates(record: History) -> np.ndarray:
    if record.length.ndim:
        raise ValueError(
            "`solution` is a batch. Pick one solve with `jax.tree.map(lambda a: a[i], solution)`."
        )
    columns = [np.asarray(leaf).reshape(len(leaf), -1) for leaf in jax.tree.leaves(record.x)]
    points = np.hstack(columns)[: int(record.length)]
    if points.shape[1] != 2 or np.iscomplexobj(points):
        raise ValueError(
            f"`path` needs two real variables, but `solution` has {points.shape[1]} of type "
            f"{points.dtype}. `trjax.plot.history` takes any number."
        )
    if not np.isfinite(points).all():
        raise ValueError("`solution` has no path to draw, since its start is not finite.")
    return points.astype(float)


def _frame(points: np.ndarray, units: np.ndarray, is_square: bool) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a view with a margin, which has some width even if the path has none."""
    lower, upper = points.min(axis=0), points.max(axis=0)
    span = (upper - lower) / units
    longest = span.max() or np.abs(lower / units).max() or 1.0
    margin = 0.3 * units * np.where(is_square | (span == 0), longest, span)
    return lower - margin, upper + margin


def _evaluate(
    fun: Callable[..., Any], solution: Solution, args: tuple[Any, ...], mesh: np.ndarray
) -> np.ndarray:
    variables, rest = eqx.partition(solution.x, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(variables)

    def objective(point: Array) -> Array:
        output = fun(eqx.combine(unravel(point), rest), *args)
        if solution.aux is not None and isinstance(output, tuple):
            output = output[0]
        entries = ravel_pytree(output)[0]
        if entries.size == 1:
            return jnp.real(entries[0])
        if not isinstance(solution, LeastSquaresSolution):
            raise ValueError(f"`fun` must return a scalar, but returned {entries.size} numbers.")
        return 0.5 * jnp.sum(jnp.abs(entries) ** 2)

    # A row at a time, since `fun` may pass over a large data set for each point.
    return np.asarray(jax.lax.map(jax.vmap(objective), jnp.asarray(mesh, flat.dtype)), float)


def _draw_regions(ax: Axes, record: History, points: np.ndarray, units: np.ndarray) -> None:
    radii = np.asarray(record.radius, float)[1 : len(points)]
    accepted = np.asarray(record.accepted)[1 : len(points)]
    lengths = np.linalg.norm(np.diff(points, axis=0) / units, axis=1)
    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(record.x))
    # Steps are recovered from rounded points, and an inexact one may overshoot a little.
    if np.any(lengths > 1.1 * radii + 4 * eps * np.abs(points / units).max()):
        warnings.warn(
            "Some steps are longer than their regions would be, so none is drawn. If the solve had "
            "a `scale`, pass it here too. With a preconditioner or a line search, pass "
            "`regions=False`.",
            stacklevel=3,
        )
        return
    # A region far larger than the view can't be seen, and its dashes take minutes to render.
    largest = 100 * np.max(np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1) / units)
    unlabelled = set(REGION_STYLES)
    for centre, radius, length, is_taken in zip(points[:-1], radii, lengths, accepted, strict=True):
        kind = "region was reached" if length > 0.9 * radius else "region had room"
        kind = kind if is_taken else "step was rejected"
        if radius < largest:
            label = kind if kind in unlabelled else None
            width, height = 2 * radius * units
            ax.add_patch(Ellipse(tuple(centre), width, height, label=label, **REGION_STYLES[kind]))
            unlabelled.discard(kind)

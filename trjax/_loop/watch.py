"""Watching a solve: a history in arrays, and a progress bar. When off, neither is traced."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.control import count


class History(eqx.Module):
    """Row 0 is the start, and row k the state after step k. Rows from `length` on hold NaN or 0.

    For `InteriorPoint` the value is the current iterate's, which may rise as the violation falls,
    `grad_norm` is the KKT residual, and `subproblem_iters` counts factorisations. For a multiplier
    method the first two are those of the current round's objective, which includes the penalty.

    Attributes:
        value: The objective at the best point so far.
        grad_norm: The max norm of its projected gradient.
        radius: The radius that step k had.
        ratio: Its actual reduction over the one predicted for the subproblem's solution.
        accepted: Whether it was taken.
        subproblem_iters: The solver's iterations for it.
        x: The best point so far, if iterates were asked for.
        length: The number of rows filled. Steps beyond the last row aren't kept.
    """

    value: Array
    grad_norm: Array
    radius: Array
    ratio: Array
    accepted: Array
    subproblem_iters: Array
    x: Any
    length: Array


class Row(NamedTuple):
    value: Array
    grad_norm: Array
    radius: Array
    ratio: Array
    accepted: Array
    subproblem_iters: Array
    x: Any


class Watch(NamedTuple):
    rows: int = 0
    keeps_iterates: bool = False
    shows_progress: bool = False

    def begin(self, first: Row) -> History | None:
        history = self.blank(first)
        return history and self.append(history, first)

    def blank(self, like: Row) -> History | None:
        if not self.rows:
            return None

        def column(entry: Array) -> Array:
            blank = jnp.full_like(entry, jnp.nan if eqx.is_inexact_array(entry) else 0)
            return jnp.broadcast_to(blank, (self.rows, *entry.shape))

        like = like if self.keeps_iterates else like._replace(x=None)
        return History(*jax.tree.map(column, like), length=count())

    def note(self, history: History | None, row: Row) -> History | None:
        if self.shows_progress:
            jax.debug.callback(_BAR.advance, row.value, row.grad_norm, row.radius)
        return None if history is None else self.append(history, row)

    def end(self, status: Array) -> None:
        if self.shows_progress:
            jax.debug.callback(_BAR.close, status)

    def append(self, history: History, row: Row) -> History:
        columns = Row(*(getattr(history, name) for name in Row._fields))
        row = row if self.keeps_iterates else row._replace(x=None)
        columns = jax.tree.map(
            lambda c, entry: c.at[history.length].set(entry, mode="drop"), columns, row
        )
        return History(*columns, length=jnp.minimum(history.length + 1, self.rows))


def progress_bar_type() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            "`progress=True` needs tqdm. Install it with `pip install tqdm`."
        ) from error
    return tqdm


class _Bar:
    """Compiled calls are cached, so the bar lives on the host and opens at the first step."""

    bar: Any = None

    def advance(self, value: Array, grad_norm: Array, radius: Array) -> None:
        if self.bar is None:
            self.bar = progress_bar_type()(desc="trjax", unit=" steps")
        self.bar.set_postfix(
            value=float(value), grad=float(grad_norm), radius=float(radius), refresh=False
        )
        self.bar.update()

    def close(self, _status: Array) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None


_BAR = _Bar()

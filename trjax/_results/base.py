"""What every result can do: say how it ended, print itself, and raise."""

import abc
import html
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.core import Tracer

from .messages import describe
from .reason import Reason
from .status import Status

_MOST_SHOWN = 8
MOST_ROWS = 30


class Table(NamedTuple):
    """A row for each of the first of so many numbers, with its name in the first column."""

    heads: list[str]
    rows: list[list[str]]
    size: int

    def _lines(self) -> list[list[str]]:
        more = [f"and {self.size - len(self.rows)} more", *[""] * (len(self.heads) - 1)]
        return [self.heads, *self.rows, *[more] * (self.size > len(self.rows))]

    def text(self) -> list[str]:
        lines = self._lines()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return [
            "  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in lines
        ]

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            name, *rest = map(html.escape, cells)
            numbers = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
            return f'<tr><th style="text-align: left">{name}</th>{numbers}</tr>'

        heads, *rows = self._lines()
        return f"<table>{row(heads, 'th')}{''.join(row(cells, 'td') for cells in rows)}</table>"


class AbstractResult(eqx.Module):
    status: eqx.AbstractVar[Array]

    @property
    def success(self) -> Array:
        """Whether the optimality test holds at the returned point."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """The status in words, with what to try. Read it outside `jit`."""
        return describe(self._reason())

    def or_raise(self) -> Self:
        """This result, or a `RuntimeError` with its message if any lane failed.

        Under `jit` the check runs with the program, so go on with the result that it returns.
        """
        if not isinstance(self.status, Tracer):
            if not np.all(self.success):
                raise RuntimeError(self.message)
            return self
        return eqx.branched_error_if(self, ~self.success, self._reason(), self._messages())

    def _messages(self) -> list[str]:
        return [describe(np.asarray(reason)) for reason in Reason]

    def _reason(self) -> Array:
        """The code of the message."""
        return self.status

    @abc.abstractmethod
    def _summary(self) -> dict[str, Any]:
        """The fields to show."""

    def _table(self) -> Table | None:
        """For one concrete result. It stands in for x and its errors in the summary."""
        return None

    def _rows(self) -> dict[str, str] | None:
        if not eqx.is_array(self.status) or isinstance(self.status, Tracer):
            return None
        if self.status.ndim:
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            tallies = (f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
            rows = {"batch": str(self.status.shape), "status": ", ".join(tallies)}
        else:
            rows = {"status": Status(int(self.status)).name}
            if not self.success:
                rows["message"] = self.message
        shown = {name: value for name, value in self._summary().items() if value is not None}
        if self._shown_table() is not None:
            shown = {name: shown[name] for name in shown if name not in ("x", "standard_errors")}
        return rows | {name: _brief(value, self.status.shape) for name, value in shown.items()}

    def __repr__(self) -> str:
        rows = self._rows()
        if rows is None:
            return eqx.tree_pformat(self)
        width, table = max(map(len, rows)), self._shown_table()
        lines = [type(self).__name__, *(f"  {k:<{width}}  {v}" for k, v in rows.items())]
        return "\n".join(lines if table is None else [*lines, "", *table.text()])

    def _repr_html_(self) -> str | None:
        rows = self._rows()
        if rows is None:
            return None
        table = self._shown_table()
        cell = '<{0} style="text-align: left">{1}</{0}>'
        body = "".join(
            f"<tr>{cell.format('th', name)}{cell.format('td', html.escape(text))}</tr>"
            for name, text in rows.items()
        )
        summary = f"<table><caption>{type(self).__name__}</caption>{body}</table>"
        return summary if table is None else summary + table.html()

    def _shown_table(self) -> Table | None:
        is_single = not self.status.ndim and all(map(_is_at_hand, jax.tree.leaves(self)))
        return self._table() if is_single else None


def _is_at_hand(leaf: Any) -> bool:
    return not isinstance(leaf, Tracer) and getattr(leaf, "is_fully_addressable", True)


def _brief(value: Any, batch: tuple[int, ...]) -> str:
    """Small values in full, a batch of scalars by its range, and the rest by their shapes."""
    leaves = [leaf for leaf in jax.tree.leaves(value) if eqx.is_array(leaf)]
    size = sum(leaf.size for leaf in leaves)
    if not eqx.is_array(value):
        if batch or not 0 < size <= _MOST_SHOWN:
            return f"{type(value).__name__} of {size} numbers"
        named = jax.tree.leaves_with_path(eqx.filter(value, eqx.is_array))
        return ", ".join(
            f"{jax.tree_util.keystr(path, simple=True, separator='.')}: {_brief(leaf, ())}"
            for path, leaf in named
        )
    if not _is_at_hand(value):
        return f"{value.dtype}{list(value.shape)}"
    if batch and value.shape == batch and size and not np.iscomplexobj(value):
        array = np.asarray(value)
        return (
            f"{array.sum()} of {size}"
            if array.dtype == bool
            else f"{array.min():.6g} to {array.max():.6g}"
        )
    if size > _MOST_SHOWN:
        return f"{value.dtype}{list(value.shape)}"
    array = np.asarray(value)
    if array.ndim == 0:
        return str(array) if array.dtype.kind in "biu" else f"{array.item():.8g}"
    return " ".join(np.array2string(array, precision=8).split())

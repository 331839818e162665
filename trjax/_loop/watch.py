"""The log of a solve: its counts, its history, and calls to the host. What is off isn't traced."""

import dataclasses
import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import tree
from .._linalg.control import count
from .._manifolds.chart import Chart
from .._results.names import entries
from .host.bar import BAR
from .host.listener import Listener, Snapshot


class Stats(eqx.Module):
    """The work of one call.

    Attributes:
        steps: Trial steps, accepted or not.
        value_evals: Evaluations of the objective.
        grad_evals: Evaluations of its gradient.
        hvp_evals: Products with its Hessian. A dense Hessian counts as n of them.
        subproblem_iters: Iterations of the subproblem solver.
    """

    steps: Array
    value_evals: Array
    grad_evals: Array
    hvp_evals: Array
    subproblem_iters: Array


_COUNTS = [field.name for field in dataclasses.fields(Stats)]


class History(eqx.Module):
    """Row 0 is the start, and row k the state after step k. Rows from `length` on hold NaN or 0.

    It iterates over the rows that are filled, so `pandas.DataFrame(history)` gives a table.
    Under `jax_debug_nans`, 0 stands in for NaN.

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

    def __iter__(self) -> Iterator[dict[str, Any]]:
        if self.length.ndim:
            raise ValueError(
                "This is a batch. Pick a history with `jax.tree.map(lambda a: a[i], …)`."
            )
        *columns, x = jax.device_get([getattr(self, name) for name in Row._fields])
        for k in range(int(self.length)):
            row = {name: column[k] for name, column in zip(Row._fields, columns, strict=False)}
            yield row | dict(entries({"x": jax.tree.map(operator.itemgetter(k), x)}))


class Row(NamedTuple):
    value: Array
    grad_norm: Array
    radius: Array
    ratio: Array
    accepted: Array
    subproblem_iters: Array
    x: Any

    @staticmethod
    def at(x: Any, value: Array, grad_norm: Array) -> "Row":
        """For a point that no subproblem has led to."""
        nan = jnp.full_like(value, jnp.nan)
        return Row(value, grad_norm, nan, nan, jnp.ones((), bool), count(), x)


class Log(NamedTuple):
    counts: Array
    """In the order of `Stats`. As one array, they cost the loop one kernel and not five."""
    history: History | None
    is_stopped: Array | None
    """Whether the host has asked for the end. None if it isn't listening."""

    @property
    def stats(self) -> Stats:
        return Stats(*self.counts)

    @property
    def is_empty(self) -> Array:
        return self.stats.value_evals == 0

    def has_steps(self, limit: Array) -> Array:
        is_within = self.counts[0] < limit
        return is_within if self.is_stopped is None else is_within & ~self.is_stopped

    def spend(self, **work: Array | int) -> "Log":
        slots = np.eye(len(_COUNTS), dtype=np.int32)
        terms = [count(number) * slots[_COUNTS.index(name)] for name, number in work.items()]
        return self._replace(counts=functools.reduce(operator.add, terms, self.counts))

    def evaluated(self, times: Array | int = 1) -> "Log":
        return self.spend(value_evals=times, grad_evals=times)


class Watch(NamedTuple):
    """What the user has asked to see."""

    rows: int = 0
    keeps_iterates: bool = False
    shows_progress: bool = False
    listener: Listener | None = None
    chart: Chart | None = None
    """It is shown the points, and not their coordinates."""
    earlier: Log | None = None
    """Of the same solve in other charts."""

    @property
    def is_on(self) -> bool:
        return bool(self.rows) or self.listener is not None

    def empty_log(self, x: Any) -> Log:
        def column(entry: Array) -> Array:
            blank = jnp.full_like(entry, jnp.nan if eqx.is_inexact_array(entry) else 0)
            return jnp.broadcast_to(blank, (self.rows, *entry.shape))

        if self.earlier is not None:
            return self.earlier
        x = self._placed(x)
        history, no = None, jnp.zeros((), bool)
        if self.rows:
            real = jnp.zeros((), jax.tree.leaves(x)[0].dtype)
            like = Row(real, real, real, real, no, count(), x if self.keeps_iterates else None)
            history = History(*jax.tree.map(column, like), length=count())
        return Log(jnp.zeros(len(_COUNTS), jnp.int32), history, self.listener and no)

    def note(self, log: Log, row: Row, is_wanted: Array) -> Log:
        """Add the row to the history."""
        if log.history is None:
            return log
        length = log.history.length
        place = jnp.where(is_wanted, length, self.rows)
        columns = jax.tree.map(
            lambda column, entry: column.at[place].set(entry, mode="drop"),
            Row(*(getattr(log.history, name) for name in Row._fields)),
            row._replace(x=self._placed(row.x) if self.keeps_iterates else None),
        )
        return log._replace(
            history=History(*columns, length=jnp.minimum(length + is_wanted, self.rows))
        )

    def report(self, log: Log, row: Row, is_live: Array) -> Log:
        """Note a step, and tell the host. Under `vmap` a lane that has ended isn't live."""
        log = self.note(log, row, is_live)
        if self.listener is None or log.is_stopped is None:
            return log
        if self.shows_progress:
            jax.debug.callback(BAR.advance, row.value, row.grad_norm, row.radius)
        seen: Any = (log.counts[0], self._placed(row.x), *row[:5])
        wants_end = self.listener.wants_end(Snapshot(*seen), is_live)
        return log._replace(is_stopped=log.is_stopped | (wants_end & is_live))

    def _placed(self, x: Any) -> Any:
        return x if self.chart is None else self.chart.point(self.chart.shaped(tree.flatten(x)))

    def end(self, status: Array) -> None:
        if self.shows_progress:
            jax.debug.callback(BAR.close, status)

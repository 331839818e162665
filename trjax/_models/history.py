"""A ring buffer of secant pairs, with their Gram matrix kept up to date by two rows a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import rows, tree
from .._linalg.control import count, when
from .._linalg.inverse_bfgs import replace_pair
from .._linalg.rows import Rows
from .._linalg.tree import Vector
from .base import Trial


class History(NamedTuple):
    """Slot i holds the pair (s, y) = (V[i], `gains[i]`·V[m + i]), in rows of moderate size.

    An empty slot has zero rows and gain 0.
    """

    rows: Rows
    gram: Array
    gains: Array
    inverse_r: Array
    projections: Array
    """Vg for the current gradient."""
    head: Array
    """The slot that the next pair takes."""

    def ages(self) -> Array:
        size = len(self.gains)
        return (self.head - 1 - jnp.arange(size, dtype=jnp.int32)) % size


class Pair(NamedTuple):
    """A secant pair in the units of `History`, with the inner products of its rows."""

    s: Vector
    y: Vector
    y_unit: Array
    gain: Array
    ss: Array
    sy: Array
    yy: Array


def empty_history(size: int, like: Vector) -> History:
    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, tree.dtype(like))

    vectors = rows.zero_rows(2 * size, like)
    gram = zeros(2 * size, 2 * size)
    return History(vectors, gram, zeros(size), zeros(size, size), zeros(2 * size), count())


def pair_of(trial: Trial) -> Pair:
    # Units near the vectors' own sizes keep the squares in range, even in float32.
    s = tree.divide(trial.step.p, trial.step.length)
    y = tree.divide(tree.subtract(trial.new_grad, trial.grad), trial.grad_size)
    gain = trial.grad_size / trial.step.length
    return Pair(s, y, trial.grad_size, gain, tree.dot(s, s), tree.dot(s, y), tree.dot(y, y))


def remember(history: History, trial: Trial, pair: Pair, keep: Array) -> History:
    """Put the pair in place of the oldest. If it isn't kept, that slot stays empty for the next.

    One pass over the rows is usually enough: Vy is a difference of projected gradients, and the
    solver has found Vs in its small space.
    """
    size, slot, eps = len(history.gains), history.head, tree.eps(pair.s)
    nothing = tree.zeros_like(pair.s)
    vectors = rows.set_row(history.rows, slot, tree.where(keep, pair.s, nothing))
    vectors = rows.set_row(vectors, size + slot, tree.where(keep, pair.y, nothing))
    new_projections = rows.project(vectors, trial.new_grad)

    def measure(_: tuple[Array, Array]) -> tuple[Array, Array]:
        s, y = rows.get_row(vectors, slot), rows.get_row(vectors, size + slot)
        return rows.project(vectors, s), rows.project(vectors, y)

    with_y = (new_projections - history.projections) / pair.y_unit
    if trial.step.projections is None:
        with_s, with_y = measure((with_y, with_y))
    else:
        # Errors in the Gram matrix would feed on themselves. They show in the step's true length,
        # and a tiny y is lost in the difference.
        doubtful = (jnp.abs(pair.ss - 1) > eps**0.6) | (pair.yy < eps**0.4)
        derived = (trial.step.projections / trial.step.length, with_y)
        with_s, with_y = when(keep & doubtful, measure, derived)

    index = jnp.arange(2 * size)
    is_s, is_y = index == slot, index == size + slot
    with_s = jnp.where(keep, jnp.where(is_s, pair.ss, jnp.where(is_y, pair.sy, with_s)), 0)
    with_y = jnp.where(keep, jnp.where(is_s, pair.sy, jnp.where(is_y, pair.yy, with_y)), 0)
    gram = history.gram
    for here, products in ((is_s, with_s), (is_y, with_y)):
        gram = jnp.where(here[:, None], products[None, :], gram)
        gram = jnp.where(here[None, :], products[:, None], gram)
    # After a rejected step the gradient stays, and only the new rows need its projection.
    of_new_rows = jnp.where(keep, new_projections - pair.y_unit * with_y, 0)
    old_projections = jnp.where(is_s | is_y, of_new_rows, history.projections)
    return History(
        rows=vectors,
        gram=gram,
        gains=jnp.where(is_s[:size], jnp.where(keep, pair.gain, 0), history.gains),
        inverse_r=replace_pair(history.inverse_r, slot, with_y[:size]),
        projections=jnp.where(trial.accepted, new_projections, old_projections),
        head=jnp.where(keep, (slot + 1) % size, slot),
    )


def with_gradient(history: History, grad: Vector) -> History:
    """The history for a gradient that may have changed. If it hasn't, not a bit differs."""
    fresh = rows.project(history.rows, grad)
    same = tree.max_abs(fresh - history.projections) <= tree.eps(grad) ** 0.5 * tree.max_abs(fresh)
    return history._replace(projections=jnp.where(same, history.projections, fresh))

"""A ring buffer of secant pairs, with their Gram matrix kept up to date by two rows a step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg import dense, loops, rows, tree
from ..._linalg.control import count, when
from ..._linalg.dense.inverse_bfgs import replace_pair
from ..._linalg.precision import FINE, ROUGH, TIGHT
from ..._linalg.rows import Rows
from ..._linalg.tree import Vector
from ..base import Trial
from .updates import Pair, is_informative, secant_vectors


class PairHistory(NamedTuple):
    """Slot i holds the pair (s, y) = (V[i], `gains[i]`·V[m + i]), in rows of moderate size.

    An empty slot has gain 0 and zero products, whatever its rows hold.
    """

    rows: Rows
    gram: Array
    gains: Array
    inverse_r: Array
    projections: Array
    """Vg for the current gradient."""
    grad_norm: Array
    head: Array
    """The slot that the next pair takes."""

    def ages(self) -> Array:
        size = len(self.gains)
        return (self.head - 1 - jnp.arange(size, dtype=jnp.int32)) % size


class Draft(NamedTuple):
    """A history whose oldest rows hold a new pair, which has yet to be kept or dropped."""

    history: PairHistory
    pair: Pair
    with_s: Array
    with_y: Array
    new_projections: Array
    new_grad_norm: Array


def empty_history(size: int, grad: Vector) -> PairHistory:
    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, tree.dtype(grad))

    return PairHistory(
        rows=rows.zero_rows(2 * size, grad),
        gram=zeros(2 * size, 2 * size),
        gains=zeros(size),
        inverse_r=zeros(size, size),
        projections=zeros(2 * size),
        grad_norm=tree.norm(grad),
        head=count(),
    )


def draft_pair(history: PairHistory, trial: Trial) -> Draft:
    """Write the pair, and find its products with all rows.

    One pass over the rows is usually enough: Vy is a difference of projected gradients, and the
    solver has found Vs in its small space.
    """
    step, unit, eps = trial.step, trial.grad_size, tree.eps(trial.grad)
    s_slot, y_slot = history.head, history.head + len(history.gains)
    usable = is_informative(trial)
    s, y = tree.where(usable, secant_vectors(trial), tree.zeros_like((step.p, step.p)))
    vectors = rows.set_row(rows.set_row(history.rows, s_slot, s), y_slot, y)
    new_projections = rows.project(vectors, trial.new_grad)
    new_grad_norm = tree.norm_near(trial.new_grad, tree.nonzero(trial.new_grad_size))

    def measure(_: object = None) -> tuple[Array, Array]:
        s, y = rows.get_row(vectors, s_slot), rows.get_row(vectors, y_slot)
        return rows.project(vectors, s), rows.project(vectors, y)

    if step.projections is None:
        with_s, with_y = measure()
    else:
        ss = tree.dot(step.p, step.p) / step.length**2
        sy = trial.slope_change / unit / step.length
        old, new = (history.grad_norm / unit) ** 2, (new_grad_norm / unit) ** 2
        yy = 2 * new_projections[y_slot] / unit + old - new
        index = jnp.arange(len(new_projections))

        def with_own(products: Array, with_s: Array, with_y: Array) -> Array:
            return jnp.where(index == s_slot, with_s, jnp.where(index == y_slot, with_y, products))

        derived = (
            with_own(step.projections / step.length, ss, sy),
            with_own((new_projections - history.projections) / unit, sy, yy),
        )
        # Errors in the Gram matrix would feed on themselves. They show in the step's true length,
        # and a short y is lost in the differences.
        doubtful = ~(jnp.abs(ss - 1) < eps**FINE) | (yy < eps**ROUGH * old)
        with_s, with_y = when(usable & doubtful, measure, derived)

    pair = Pair(unit / step.length, with_s[s_slot], with_s[y_slot], with_y[y_slot])
    history = history._replace(rows=vectors)
    return Draft(history, pair, with_s, with_y, new_projections, new_grad_norm)


def commit(draft: Draft, trial: Trial, keep: Array) -> PairHistory:
    """If the pair isn't kept, its slot stays empty for the next one."""
    history, pair, with_s, with_y, new_projections, new_grad_norm = draft
    size, slot = len(history.gains), history.head
    index = jnp.arange(2 * size)
    is_s, is_y = index == slot, index == size + slot
    gram = history.gram
    for here, products in ((is_s, with_s), (is_y, with_y)):
        gram = jnp.where(here[:, None], jnp.where(keep, products, 0)[None, :], gram)
        gram = jnp.where(here[None, :], jnp.where(keep, products, 0)[:, None], gram)
    # After a rejected step the gradient stays, and only the new rows need its projection.
    of_old = jnp.where(is_s | is_y, new_projections - trial.grad_size * with_y, history.projections)
    projections = jnp.where(trial.accepted, new_projections, of_old)
    return PairHistory(
        rows=history.rows,
        gram=gram,
        gains=jnp.where(is_s[:size], jnp.where(keep, pair.gain, 0), history.gains),
        inverse_r=replace_pair(history.inverse_r, slot, jnp.where(keep, with_y[:size], 0)),
        projections=jnp.where((is_s | is_y) & ~keep, 0, projections),
        grad_norm=jnp.where(trial.accepted, new_grad_norm, history.grad_norm),
        head=jnp.where(keep, (slot + 1) % size, slot),
    )


def with_gradient(history: PairHistory, grad: Vector) -> PairHistory:
    """The history for a gradient that may have changed. If it hasn't, not a bit differs."""
    projections = jnp.where(jnp.tile(history.gains != 0, 2), rows.project(history.rows, grad), 0)
    fresh, old = (projections, tree.norm(grad)), (history.projections, history.grad_norm)
    same = tree.max_abs(tree.subtract(fresh, old)) <= tree.eps(grad) ** TIGHT * tree.max_abs(fresh)
    projections, grad_norm = tree.where(same, old, fresh)
    return history._replace(projections=projections, grad_norm=grad_norm)


def unrolled_weights(history: PairHistory, gamma: Array, change: Callable[..., Array]) -> Array:
    """E in B = γI + VᵀEV, from the updates applied oldest first to coefficients in V.

    Unlike the closed forms this inverts nothing, so dependent pairs do no harm.
    """
    size = len(history.gains)
    index = jnp.arange(2 * size)

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(a * dense.matvec(history.gram, b))

    def apply_pair(weights: Array, turn: Array) -> tuple[Array, None]:
        slot = (history.head + turn) % size
        s = (index == slot).astype(weights.dtype)
        y = jnp.where(index == size + slot, history.gains[slot] / gamma, 0)
        image = s + dense.matvec(weights, history.gram[slot])
        return weights + change(s, y, image, dot), None

    return gamma * loops.scan(apply_pair, jnp.zeros_like(history.gram), jnp.arange(size))[0]

"""The things at fault in a failed solve, by their paths in the user's trees."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._implicit.linear import frozen
from .._inputs.variables.layout import Layout
from .._linalg import tree, varying
from .._linalg.control import count, when
from .._linalg.tree import Vector
from .._models.fits.sum_of_squares import SumOfSquares
from .._results.reason import Reason
from .._results.status import Status

_CURE = (
    "That is usual where a power, a root, a norm or a logarithm meets 0, even in the branch of a "
    "`jnp.where` that isn't taken. Give it a safe input and then mend the result, as in "
    "`jnp.where(d > 0, jnp.where(d > 0, d, 1) ** h, 0)`, or start elsewhere."
)
_MOST_FOUND = 10
_OF_ROWS = (
    Reason.CONFLICTING_CONSTRAINTS,
    Reason.NO_MULTIPLIERS,
    Reason.NO_ROOT,
    Reason.NOT_VANISHED,
)


class Suspects(NamedTuple):
    """Trees of flags."""

    variables: Any
    rows: dict[str, Any]
    """For each function whose results may be at fault."""

    def names(self, reason: Reason) -> list[str]:
        trees = self.rows if reason in _OF_ROWS else {"x0": self.variables}
        return [
            _entry(name + jax.tree_util.keystr(path), np.asarray(leaf), int(index))
            for name, flags in trees.items()
            for path, leaf in jax.tree.leaves_with_path(flags)
            for index in np.flatnonzero(leaf)[:_MOST_FOUND]
        ]


def as_flags(flags: Vector, layout: Layout) -> Any:
    """In the user's tree, with one flag for both parts of a complex number."""
    marks = layout.unpack_slopes([leaf.astype(layout.dtype) for leaf in flags])
    return jax.tree.map(lambda mark: mark != 0, marks)


def unsolved_entries(flags: list[Array], residual: Any) -> Any:
    """The same for a residual, whose parts lie along the first axis of each leaf."""
    return jax.tree.structure(residual).unflatten([jnp.any(leaf, axis=0) for leaf in flags])


def spoilt_row(system: SumOfSquares, x: Vector, status: Array) -> Array | None:
    """The first entry of the residual whose derivative isn't finite, or −1, by forward mode."""
    if system.autodiff == "reverse":
        return None
    system, x = frozen((system, x))

    def find(_: Array) -> Array:
        slopes = jax.jvp(system.residual, (x,), (varying.like(x, tree.full_like(x, 1)),))[1]
        is_spoilt = ~jnp.isfinite(tree.flatten([jnp.sum(leaf, axis=0) for leaf in slopes]))
        return count(jnp.where(jnp.any(is_spoilt), jnp.argmax(is_spoilt), -1))

    return when(status == int(Status.NONFINITE), find, count(-1))


def locate(x: Any, *, grad: Any = None, residual: Any = None, row: int = -1) -> str | None:
    """`grad` is given only if the value is finite, and `row` counts along the flat residual."""
    if place := _first_spoilt("x0", x):
        return f"{place} is NaN or infinite. Give a finite start."
    if place := _first_spoilt("residual", residual):
        return (
            f"{place} is NaN or infinite at the start. Check that row of the data, and start "
            "inside the model's domain. In a fit, `mask` leaves missing rows out."
        )
    for name, leaf in _named("residual", residual):
        if 0 <= row < leaf.size:
            place = _entry(name, leaf, row)
            return f"{place} is finite at the start, but its derivative is NaN or infinite. {_CURE}"
        row -= leaf.size
    if place := _first_spoilt("x0", grad):
        return f"The value is finite, but its derivative in {place} is NaN or infinite. {_CURE}"
    return None


def _named(name: str, value: Any) -> list[tuple[str, np.ndarray]]:
    leaves = jax.tree.leaves_with_path(eqx.filter(value, eqx.is_inexact_array))
    return [(name + jax.tree_util.keystr(path), np.asarray(leaf)) for path, leaf in leaves]


def _first_spoilt(name: str, value: Any) -> str | None:
    for label, leaf in _named(name, value):
        if len(spoilt := np.flatnonzero(~np.isfinite(leaf))):
            return _entry(label, leaf, int(spoilt[0]))
    return None


def _entry(name: str, leaf: np.ndarray, index: int) -> str:
    position = ", ".join(str(i) for i in np.unravel_index(index, leaf.shape))
    return f"`{name}[{position}]`" if position else f"`{name}`"

"""Where the NaN or infinity is, in a solve that couldn't start."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._implicit.linear import frozen
from .._linalg import tree, varying
from .._linalg.control import count, when
from .._linalg.tree import Vector
from .._models.fits.sum_of_squares import SumOfSquares
from .._results.status import Status

_CURE = (
    "That is usual where a power, a root, a norm or a logarithm meets 0, even in the branch of a "
    "`jnp.where` that isn't taken. Give it a safe input and then mend the result, as in "
    "`jnp.where(d > 0, jnp.where(d > 0, d, 1) ** h, 0)`, or start elsewhere."
)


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

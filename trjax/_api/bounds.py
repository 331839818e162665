"""The spellings of `bounds`."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from .._constraints.box import Box
from .._linalg import tree
from .compiled import Traced, as_data
from .layout import Layout


def as_sides(bounds: Any, x0: Any) -> tuple[Any, Any]:
    """`(lower, upper)` as data, where None inside a list has become an infinity."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = [np.asarray(side, float) for side in (bounds.lb, bounds.ub)]
        sides = [side.reshape(()) if side.size == 1 else side for side in sides]
    elif _is_list_of_pairs(bounds, x0):
        sides = [[pair[0] for pair in bounds], [pair[1] for pair in bounds]]
    elif isinstance(bounds, tuple | list) and len(bounds) == 2:
        sides = list(bounds)
    else:
        raise ValueError(
            "`bounds` must be a tuple `(lower, upper)`, a `scipy.optimize.Bounds`, or a list with "
            f"a pair `(low, high)` for each variable, not {bounds!r}."
        )
    lower, upper = (
        _fitted(side, x0, far) for side, far in zip(sides, (-np.inf, np.inf), strict=True)
    )
    _check_order(lower, upper)
    return lower, upper


def _is_scalar(value: Any) -> bool:
    return value is None or isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def _is_row(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) > 0 and all(map(_is_scalar, value))


def _is_list_of_pairs(bounds: Any, x0: Any) -> bool:
    if isinstance(bounds, np.ndarray) and bounds.ndim == 2:
        bounds = tuple(bounds.tolist())
    if not isinstance(bounds, tuple | list) or not all(_is_row(p) and len(p) == 2 for p in bounds):
        return False
    if len(bounds) != 2 or sum(np.size(leaf) for leaf in jax.tree.leaves(x0)) != 2:
        return len(bounds) != 2
    # Each of these two is one library's own spelling, and not the other's.
    inner = {type(pair) for pair in bounds}
    if (type(bounds), inner) in ((list, {tuple}), (tuple, {list})):
        return type(bounds) is list
    (a, b), (c, d) = bounds
    raise ValueError(
        f"With two variables, `bounds={bounds!r}` is ambiguous. For (lower, upper) write "
        f"`(np.array([{a}, {b}]), np.array([{c}, {d}]))`. For a pair for each variable write "
        f"`[({a}, {b}), ({c}, {d})]`."
    )


def _fitted(side: Any, x0: Any, far: float) -> Any:
    """One side, with a row of numbers made to match a vector or a tuple of scalars."""
    if _is_row(side):
        side = [far if value is None else value for value in side]
    if isinstance(x0, tuple) and _is_row(x0) and (_is_row(side) or np.shape(side) == (len(x0),)):
        side = jax.tree.unflatten(jax.tree.structure(x0), list(side))
    return as_data(
        jax.tree.map(lambda v: far if v is None else v, side, is_leaf=lambda v: v is None)
    )


def _check_order(lower: Any, upper: Any) -> None:
    lows, highs = (
        [leaf.value if isinstance(leaf, Traced) else leaf for leaf in jax.tree.leaves(side)]
        for side in (lower, upper)
    )
    if len(lows) == 1 or len(highs) == 1:
        pairs = [(low, high) for low in lows for high in highs]
    elif jax.tree.structure(lower) == jax.tree.structure(upper):
        pairs = list(zip(lows, highs, strict=True))
    else:
        return
    for low, high in pairs:
        if isinstance(low, Tracer) or isinstance(high, Tracer):
            continue
        try:
            is_ordered = np.all(np.asarray(low) <= np.asarray(high))
        except (TypeError, ValueError):
            continue  # Shapes and types get their own message, from `as_box`.
        if not is_ordered:
            raise ValueError(
                f"`bounds` must have lower ≤ upper and no NaN, but has {low} and {high}."
            )


def as_box(sides: tuple[Any, Any], layout: Layout) -> tuple[Box, Array]:
    """The box, and whether it is valid. In place of an invalid one comes the whole space."""
    lower, upper = (layout.broadcast(side, "bounds") for side in sides)
    valid = tree.all_of(
        lambda low, high: (low <= high) & (low < jnp.inf) & (high > -jnp.inf), lower, upper
    )
    return Box(
        jax.tree.map(lambda low: jnp.where(valid, low, -jnp.inf), lower),
        jax.tree.map(lambda high: jnp.where(valid, high, jnp.inf), upper),
    ), valid

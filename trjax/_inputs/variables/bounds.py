"""The spellings of `bounds`."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from ..._constraints.box import Box
from ..._linalg import tree
from ..tracing.compiled import Traced, as_data
from .layout import Layout
from .prefixes import completed, named_parts
from .two_by_two import doubt_reading


class Side(NamedTuple):
    limits: Any
    roundings: Any
    """The sign of the error that float32 gives each, which JAX may not keep the digits to find."""


def as_sides(bounds: Any, x0: Any) -> tuple[Side, Side]:
    """The lower and the upper as data, where None inside a list has become an infinity."""
    lower, upper = _as_limits(bounds, x0)
    return Side(lower, jax.tree.map(_rounding, lower)), Side(upper, jax.tree.map(_rounding, upper))


def _as_limits(bounds: Any, x0: Any) -> tuple[Any, Any]:
    _refuse_constraints(bounds)
    if isinstance(bounds, dict):
        return _by_name(bounds, x0)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = [np.asarray(side, float) for side in (bounds.lb, bounds.ub)]
        sides = [side.reshape(()) if side.size == 1 else side for side in sides]
    elif _is_list_of_pairs(bounds, x0):
        sides = [[pair[0] for pair in bounds], [pair[1] for pair in bounds]]
    elif isinstance(bounds, tuple | list) and len(bounds) == 2:
        sides = list(bounds)
    else:
        raise ValueError(
            "`bounds` must be a tuple `(lower, upper)`, a dict of those, SciPy's `Bounds`, "
            f"or a list with a pair `(low, high)` for each variable, not {bounds!r}."
        )
    lower, upper = (
        _fitted(side, x0, far) for side, far in zip(sides, (-np.inf, np.inf), strict=True)
    )
    _check_order(lower, upper)
    doubt_reading(bounds, sides, x0)
    return lower, upper


def _by_name(bounds: dict[Any, Any], x0: Any) -> tuple[Any, Any]:
    """Each item holds the bounds of that part of `x0`, in any spelling."""
    parts = named_parts(x0)
    if unknown := [key for key in bounds if key not in parts]:
        names = f"Its names there are {list(parts)}" if parts else "Give `(lower, upper)` there"
        raise ValueError(f"`bounds` has the key {unknown[0]!r}, and `x0` doesn't. {names}.")
    pairs = {key: _as_limits(own, parts[key]) for key, own in bounds.items() if own is not None}
    lower, upper = (
        completed({key: pair[side] for key, pair in pairs.items()}, x0, Traced(far))
        for side, far in enumerate((-np.inf, np.inf))
    )
    return lower, upper


def _rounding(leaf: Any) -> Any:
    limit = leaf.value if isinstance(leaf, Traced) else leaf
    if not isinstance(limit, float) and getattr(limit, "dtype", None) != np.float64:
        return np.int8(0)
    with np.errstate(over="ignore"):
        limit = limit if isinstance(limit, jax.Array) else np.asarray(limit)
        rounded = limit.astype(np.float32).astype(np.float64)
    return (rounded > limit).astype(np.int8) - (rounded < limit).astype(np.int8)


def _refuse_constraints(bounds: Any) -> None:
    """SciPy's constraint objects have `lb` and `ub` too, but those limit a function of x."""
    items: Any = bounds[:2] if isinstance(bounds, tuple | list) else [bounds]
    for item in items:
        if not hasattr(item, "lb"):
            continue
        if hasattr(item, "fun") or (hasattr(item, "A") and not _is_identity(item.A)):
            raise TypeError(
                "`bounds` limits the variables themselves, so it can't take a "
                f"{type(item).__name__}. For lb ≤ c(x) ≤ ub, pass `inequality=lambda x, *args: "
                "(c(x) - lb, ub - c(x))`. Where lb = ub, pass `equality`, or "
                "`linear_equality=(A, b)`."
            )


def _is_identity(matrix: Any) -> bool:
    rows, columns = matrix.shape
    return rows == columns == (matrix != 0).sum() and bool(np.all(matrix.diagonal() == 1))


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
    """One side, with a row of numbers made to match a vector or the items of a tuple."""
    is_prefix = isinstance(side, tuple) and _is_row(side) and isinstance(x0, tuple)
    is_prefix = is_prefix and len(side) == len(x0)
    if _is_row(side):
        side = [far if value is None else value for value in side]
    is_scalars = isinstance(x0, tuple) and _is_row(x0)
    if is_prefix or (is_scalars and (_is_row(side) or np.shape(side) == (len(x0),))):
        side = jax.tree.structure(x0, lambda node: node is not x0).unflatten(list(side))
    side = completed(side, x0, far)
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


def as_box(sides: tuple[Side, Side], layout: Layout) -> tuple[Box, Array]:
    """The box, and whether it is valid. In place of an invalid one comes the whole space."""
    lower, upper = (layout.broadcast(side.limits, "bounds") for side in sides)
    if layout.dtype == jnp.float32:
        below, above = (layout.broadcast(side.roundings, "bounds") for side in sides)
        lower, upper = (
            jax.tree.map(lambda low, high, sign: _inward(low, high, sign < 0), lower, upper, below),
            jax.tree.map(lambda low, high, sign: _inward(high, low, sign > 0), lower, upper, above),
        )
    valid = tree.all_of(
        lambda low, high: (low <= high) & (low < jnp.inf) & (high > -jnp.inf), lower, upper
    )
    return Box(
        jax.tree.map(lambda low: jnp.where(valid, low, -jnp.inf), lower),
        jax.tree.map(lambda high: jnp.where(valid, high, jnp.inf), upper),
    ), valid


def _inward(limit: Array, other: Array, is_outside: Array) -> Array:
    """A bound that has been rounded outwards may lie past a pole, as π/2 does for a tangent."""
    own, other = lax.stop_gradient((limit, other))
    step = jnp.nextafter(own, other) - own
    # Bounds that are equal, or nearly so, must not cross.
    return limit + jnp.where(is_outside & (jnp.abs(other - own) > 4 * jnp.abs(step)), step, 0)

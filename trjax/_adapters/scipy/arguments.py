"""SciPy's spellings of arrays, bounds and a function's further arguments."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .results import is_concrete


def as_array(value: Any) -> Any:
    """Floating or complex, and in NumPy unless it is traced."""
    array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def as_start(x0: Any) -> Any:
    x0 = as_array(x0)
    if x0.ndim > 1:
        raise ValueError(f"`x0` must have at most one dimension, but has shape {x0.shape}.")
    return x0.reshape(-1)


def as_limits(bounds: Any) -> tuple[Any, Any] | None:
    """From a `Bounds` or a pair `(lower, upper)`. None stands for no finite limit."""
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else tuple(bounds)
    if len(sides) != 2:
        raise ValueError("`bounds` must be a `Bounds`, or a pair `(lower, upper)`.")
    lower, upper = (side.reshape(()) if side.size == 1 else side for side in map(as_array, sides))
    is_free = is_concrete((lower, upper)) and np.all(lower == -np.inf) and np.all(upper == np.inf)
    return None if is_free else (lower, upper)


def limits_from_pairs(bounds: Any, size: int) -> tuple[Any, Any] | None:
    """From a `Bounds` or a pair `(min, max)` for each variable, as `minimize` takes them."""
    if bounds is None or hasattr(bounds, "lb"):
        return bounds and as_limits(bounds)
    pairs = [list(pair) if np.iterable(pair) else [] for pair in bounds]
    if len(pairs) not in (1, size) or any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"`bounds` must be a `Bounds`, or {size} pairs `(min, max)`.")

    def as_number(limit: Any, far: float) -> Any:
        return far if limit is None else limit if np.isscalar(limit) else as_array(limit).squeeze()

    lower = [as_number(low, -np.inf) for low, _ in pairs]
    return as_limits((lower, [as_number(high, np.inf) for _, high in pairs]))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Whole:
    """SciPy's users pass sizes and orders in `args`, so a Python int isn't traced."""

    number: int


def as_args(args: Any, kwargs: Mapping[str, Any] | None = None) -> tuple[Any, ...]:
    def keep(value: Any) -> Any:
        return _Whole(value) if type(value) is int else value

    args = args if isinstance(args, tuple) else (args,)
    return (*map(keep, args), {name: keep(value) for name, value in (kwargs or {}).items()})


def unpacked(fun: Callable[..., Any], args: Any, kwargs: Mapping[str, Any] | None) -> Any:
    """`least_squares` unpacks any sequence. One that doesn't fit `fun` so is a lone argument."""
    is_sequence = isinstance(args, list | range) or (eqx.is_array(args) and args.ndim > 0)
    fits = is_sequence and accepts(fun, 1 + len(args), kwargs or ()) is not False
    return tuple(args) if fits else args


def accepts(function: Callable[..., Any], count: int, keywords: Iterable[str] = ()) -> bool | None:
    """Whether it takes so many positional arguments, and these keywords. None if it doesn't say."""
    try:
        inspect.signature(function).bind(*[None] * count, **dict.fromkeys(keywords))
    except TypeError:
        return False
    except ValueError:
        return None
    return True


class Call(eqx.Module):
    """The user's function on the result of `as_args`. Unlike a closure, it doesn't recompile."""

    function: Callable[..., Any]
    item: int | None = None
    """Which of its results to take, if it has several."""
    is_flat: bool = False
    is_matrix: bool = False

    def __call__(self, *args: Any) -> Any:
        def restore(value: Any) -> Any:
            return value.number if isinstance(value, _Whole) else value

        keywords = {name: restore(value) for name, value in args[-1].items()}
        result = self.function(*map(restore, args[:-1]), **keywords)
        result = jnp.asarray(result if self.item is None else result[self.item])
        result = jnp.atleast_2d(result) if self.is_matrix else result
        return result.ravel() if self.is_flat else result

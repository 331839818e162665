"""Checks of simple arguments: an error if the value is known, a flag if it is traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from .caller import warn


def require(value: Any, holds: Callable[[Any], Any], name: str, rule: str) -> None:
    """Raise if a concrete leaf of `value` breaks the rule."""
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, Tracer):
            continue
        number = np.asarray(leaf)
        if number.dtype.kind not in "biufV":
            raise TypeError(f"`{name}` must be real and {rule}, not {leaf!r}.")
        if not holds(number).all():
            raise ValueError(f"`{name}` must be {rule}, not {leaf}.")


def check_switches(**switches: Any) -> None:
    for name, value in switches.items():
        if value not in (False, True, None):
            warn(f"`{name}` is only on or off, so {value!r} counts as {bool(value)}. Pass a bool.")


def as_scalar(value: Any, dtype: Any, name: str) -> Array:
    value = jnp.asarray(value)
    if value.shape != ():
        raise ValueError(
            f"`{name}` must be a scalar, but has shape {value.shape}. For a batch, use `jax.vmap`."
        )
    return value.astype(dtype)

"""A state for the first turn of a loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._loop.stored.state import BLANK_VERSION, State


def blank_state(solve: Callable[..., Any], *args: Any, **keywords: Any) -> State:
    """A `state` from which a solve starts as it would with none, at `x0`.

    It has the shapes of `solve(*args, **keywords).state`, so `lax.scan` can carry it. That call is
    only traced, and is neither run nor compiled.

    Args:
        solve: `minimize`, `least_squares`, `root`, or any function that returns their result.
    """
    shapes = eqx.filter_eval_shape(lambda: solve(*args, **keywords).state)
    state = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return dataclasses.replace(state, version=jnp.full_like(state.version, BLANK_VERSION))

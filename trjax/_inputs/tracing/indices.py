"""Integer arrays in `args`, which `sparsity="auto"` must be able to read."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from ..._linalg.sparse.pattern import AUTO


@dataclasses.dataclass(frozen=True)
class _Indices:
    """An integer array as part of the key of a compiled call."""

    dtype: np.dtype
    shape: tuple[int, ...]
    content: bytes = dataclasses.field(repr=False)


def wants_detection(method: Any) -> bool:
    return getattr(method, "pattern", None) == AUTO


def hide_indices(args: Any) -> Any:
    """Concrete integer arrays become static, so that a detection can read them."""

    def hide(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or isinstance(leaf, Tracer) or not _is_integer(leaf):
            return leaf
        return _Indices(leaf.dtype, leaf.shape, np.asarray(leaf).tobytes())

    return jax.tree.map(hide, args)


def _is_integer(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, np.integer)


def show_indices(args: Any) -> Any:
    def show(leaf: Any) -> Any:
        if not isinstance(leaf, _Indices):
            return leaf
        return jnp.asarray(np.frombuffer(leaf.content, leaf.dtype).reshape(leaf.shape))

    with jax.ensure_compile_time_eval():
        return jax.tree.map(show, args)

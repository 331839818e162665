"""Steps on parameters of less than 32 bits, where a short step alone would be rounded away."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._inputs.variables.layout import Layout
from ..._linalg import tree
from ..._linalg.tree import Vector


def is_narrow(given: Layout) -> bool:
    return given.eps > float(jnp.finfo(jnp.float32).eps)


def rounded(given: Layout, x: Vector, step: Vector, remainder: Vector) -> tuple[Vector, Vector]:
    """The move that the parameters' dtypes allow, and what is left for later steps."""
    dtypes = [d for d in given.dtypes for _ in range(1 + jnp.issubdtype(d, jnp.complexfloating))]
    wanted = tree.add(step, remainder)
    moves = [_round(_round(a + s, d) - a, d) for a, s, d in zip(x, wanted, dtypes, strict=True)]
    return moves, tree.subtract(wanted, moves)


def _round(values: Array, dtype: Any) -> Array:
    # XLA may drop a conversion to fewer bits and back.
    info = jnp.finfo(dtype)
    return lax.reduce_precision(values, info.nexp, info.nmant)

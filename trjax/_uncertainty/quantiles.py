"""How far χ² rises at the edge of a confidence region."""

import numbers

import jax.numpy as jnp
import numpy as np
from jax import Array

_SPARE = np.concatenate([np.arange(1.0, 200), 200 * 1.2 ** np.arange(60)])[::-1]
"""Beyond 200 degrees of freedom a quantile is all but linear in their inverse."""


def quantile_table(level: float) -> np.ndarray:
    """k times the quantile of F(k, spare), for one quantity and for two."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"`level` must be a Python number between 0 and 1, not {level!r}.")
    from scipy import special  # It is slow to import.

    rises = [
        np.append(special.chdtri(k, 1 - level), k * special.fdtri(k, _SPARE, level)) for k in (1, 2)
    ]
    return np.stack(rises)


def quantile(row: Array | np.ndarray, spare: Array) -> Array:
    inverses = jnp.asarray(np.append(0, 1 / _SPARE), spare.dtype)
    # `jnp.interp` searches with a primitive that the evaluator would have to compile.
    shares = jnp.clip((1 / spare - inverses[:-1]) / jnp.diff(inverses), 0, 1)
    rises = jnp.asarray(row, spare.dtype)
    return rises[0] + jnp.sum(shares * jnp.diff(rises))

"""Under `jax_debug_nans` and `jax_debug_infs`, the library's own fillers must not raise."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

T = TypeVar("T")


class Alarms(NamedTuple):
    """The two flags. They are an argument of a compiled call, as JAX's cache ignores them."""

    nans: bool = False
    infs: bool = False

    @staticmethod
    def now() -> "Alarms":
        config: Any = jax.config
        return Alarms(bool(config.jax_debug_nans), bool(config.jax_debug_infs))

    def quiet(self, records: T) -> T:
        """With 0 for NaN and the largest number for infinity, wherever those would raise."""

        def tame(leaf: Any) -> Any:
            if not eqx.is_inexact_array(leaf):
                return leaf
            leaf = jnp.where(jnp.isnan(leaf), 0, leaf) if self.nans else leaf
            largest = jnp.finfo(leaf.dtype).max
            return jnp.clip(leaf, -largest, largest) if self.infs and jnp.isrealobj(leaf) else leaf

        return jax.tree.map(tame, records) if any(self) else records

    @property
    def unknown(self) -> float:
        """A value that isn't finite, and raises only if both flags are on."""
        return jnp.nan if self.infs else jnp.inf

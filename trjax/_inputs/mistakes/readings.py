"""Other ways to read an argument that a function couldn't use as it was given.

A pandas column or a tuple of numbers goes to the function unchanged at first, since it may call
their own methods. If that fails, it gets arrays.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_pytree_node_class
class _Columns(dict[Any, Any]):
    """A table's numeric columns, by key or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The table in `args` has no numeric column `{name}`.")
        return self[name]

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], columns: Any) -> "_Columns":
        return cls(zip(names, columns, strict=True))


def other_readings(x0: Any, args: Any) -> Iterator[tuple[Any, Any]]:
    """Each differs from what was given, and the least changed comes first."""
    is_lone = type(args) is not tuple
    given = [x0, *((args,) if is_lone else args)]
    readings = [given]
    for tables in (_as_columns, _as_array):
        plain = [jax.tree.map(tables if i else _as_array, item) for i, item in enumerate(given)]
        start, rest = _stacked(plain[0]), list(map(_stacked, plain[1:]))
        for reading in (plain, [start, *plain[1:]], [plain[0], *rest], [start, *rest]):
            if all(_kinds(reading) != _kinds(other) for other in readings):
                readings.append(reading)
                yield reading[0], tuple(reading[1:])


def _kinds(value: Any) -> Any:
    leaves, structure = jax.tree.flatten(value)
    return structure, list(map(type, leaves))


def _as_array(leaf: Any) -> Any:
    return np.asarray(leaf.to_numpy()) if hasattr(leaf, "to_numpy") else leaf


def _as_columns(leaf: Any) -> Any:
    if not (hasattr(leaf, "to_numpy") and hasattr(leaf, "columns")):
        return _as_array(leaf)
    columns = {name: _as_array(leaf[name]) for name in leaf.columns}
    return _Columns({name: c for name, c in columns.items() if c.dtype.kind in "biufc"})


def _stacked(value: Any) -> Any:
    """With each plain tuple or list of scalars as a vector."""

    def is_row(node: Any) -> bool:
        is_sequence = type(node) in (tuple, list) and len(node) > 0
        return is_sequence and all(eqx.is_array_like(x) and jnp.ndim(x) == 0 for x in node)

    return jax.tree.map(
        lambda node: jnp.asarray(node) if is_row(node) else node,
        value,
        is_leaf=lambda node: is_row(node) or isinstance(node, eqx.Module),
    )

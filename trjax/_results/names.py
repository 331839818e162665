"""The numbers in a user's tree, by name."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np


def entries(values: Any) -> Iterator[tuple[str, Any]]:
    """The name and the value of each real number, in the order of the flattened variables."""
    for path, leaf in jax.tree.leaves_with_path(eqx.filter(values, eqx.is_array)):
        name, leaf = jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf)
        if not path or name[:1].isdigit():
            name = "x" + jax.tree_util.keystr(path)
        parts = (
            {".real": np.real(leaf), ".imag": np.imag(leaf)}
            if np.iscomplexobj(leaf)
            else {"": leaf}
        )
        for suffix, part in parts.items():
            for index in np.ndindex(part.shape):
                yield name + (str(list(index)) if index else "") + suffix, part[index]

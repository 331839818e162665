"""A method's patterns, taken from the user's variables to those that the solver has."""

from typing import Any

import jax
import numpy as np

from ..._linalg.sparse.graphs import graph_of
from ..._linalg.sparse.normal import JacobianPattern
from ..._linalg.sparse.pattern import (
    Band,
    Entries,
    band_entries,
    check_size,
    pattern_of,
    positions_in,
)
from .layout import Layout


def with_own_patterns(method: Any, layout: Layout) -> Any:
    if not layout.substitutions:
        return method
    size, sources = layout.size, layout.sources()

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Band) and np.any(np.diff(sources) < 0):
            leaf = band_entries(leaf, size)
        if isinstance(leaf, Entries):
            graph = check_size(leaf, size).graph[sources][:, sources]
            return pattern_of(*positions_in(graph), len(sources))
        if isinstance(leaf, JacobianPattern):
            rows = leaf.checked((leaf.shape[0], size)).shape[0]
            graph = graph_of(*np.divmod(np.frombuffer(leaf.packed, np.int64), size), leaf.shape)
            return JacobianPattern.of(*positions_in(graph[:, sources]), (rows, len(sources)))
        return leaf

    return jax.tree.map(convert, method)

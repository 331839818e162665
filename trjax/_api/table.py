"""Named values and their errors, as a matrix indexed by the user's tree and as a table."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.variables.fixed import flags_of
from .._results.base import MOST_ROWS, Table
from .._results.names import entries
from .uncertainty import Uncertainty

_CORRELATIONS_WIDTH = 70


def by_tree(matrix: Array, like: Any) -> Any:
    """Blocks as `jax.hessian` gives them. A complex leaf has a first axis for its two parts."""
    batch, (leaves, structure) = matrix.shape[:-2], jax.tree.flatten(like)
    shapes = [(2,) * jnp.iscomplexobj(leaf) + leaf.shape[len(batch) :] for leaf in leaves]
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    parts = [(slice(*span), shape) for span, shape in zip(ends, shapes, strict=True)]
    return structure.unflatten(
        structure.unflatten(matrix[..., i, j].reshape(batch + a + b) for j, b in parts)
        for i, a in parts
    )


def with_error(value: float, error: float) -> str:
    """To the third digit of its error."""
    is_plain = not (0 < error < np.inf and 0 < abs(value) < np.inf)
    digits = 6 if is_plain else math.floor(np.log10(abs(value))) - math.floor(np.log10(error)) + 3
    return f"{value:#.{min(max(digits, 2), 16)}g}".rstrip(".")


def error_table(x: Any, uncertainty: Uncertainty) -> Table:
    errors, spread = uncertainty.standard_errors, uncertainty.spread
    values = jax.tree.map(lambda e, x: None if e is None else x, errors, x, is_leaf=_is_none)
    is_held = np.asarray(spread.units) == 0
    is_fixed = np.zeros_like(is_held) if uncertainty.fixed is None else _fixed(x, uncertainty)
    rows, known = [], []
    pairs = itertools.islice(zip(entries(values), entries(errors), strict=True), MOST_ROWS)
    for i, ((name, value), (_, error)) in enumerate(pairs):
        note = "fixed" if is_fixed[i] else "at a limit" if is_held[i] else f"{error:#.3g}"
        rows.append([name, with_error(value, error), note.rstrip(".")])
        known += [i] * bool(0 < error < np.inf)
    heads = [f"corr. {rows[j][0]}" for j in known[:-1]]
    heads = heads if len("  ".join(heads)) <= _CORRELATIONS_WIDTH else []
    columns = np.asarray(spread.root, float)[:, known]
    columns /= np.linalg.norm(columns, axis=0)
    cells = {i: [f"{r:+.3f}" for r in columns[:, k] @ columns[:, :k]] for k, i in enumerate(known)}
    for i, row in enumerate(rows):
        row += [*cells.get(i, []), *[""] * len(heads)][: len(heads)]
    return Table(["name", "value", "error", *heads], rows, len(is_held))


def _is_none(node: Any) -> bool:
    return node is None


def _fixed(x: Any, uncertainty: Uncertainty) -> np.ndarray:
    leaves = jax.tree.leaves(x)
    errors = jax.tree.structure(x).flatten_up_to(uncertainty.standard_errors)
    return np.concatenate(
        [
            np.tile(np.broadcast_to(flags, leaf.shape).ravel(), 1 + np.iscomplexobj(leaf))
            for flags, leaf, error in zip(
                flags_of(uncertainty.fixed, x), leaves, errors, strict=True
            )
            if error is not None
        ]
    )

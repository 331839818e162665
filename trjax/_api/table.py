"""Named values and their errors, as a matrix indexed by the user's tree and as a table."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.variables.fixed import flags_of
from .._results.base import MOST_ROWS, Table
from .uncertainty import Uncertainty

_MOST_CORRELATED = 8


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


def entries(values: Any, root: str = "x") -> Iterator[tuple[str, Any]]:
    """The name and the value of each real number, in the order of the flattened variables."""
    for path, leaf in jax.tree.leaves_with_path(eqx.filter(values, eqx.is_array)):
        name, leaf = jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf)
        if not path or name[:1].isdigit():
            name = root + jax.tree_util.keystr(path)
        parts = (
            {".real": np.real(leaf), ".imag": np.imag(leaf)}
            if np.iscomplexobj(leaf)
            else {"": leaf}
        )
        for suffix, part in parts.items():
            for index in np.ndindex(part.shape):
                yield name + (str(list(index)) if index else "") + suffix, part[index]


def with_error(value: float, error: float) -> str:
    """To the third digit of its error."""
    is_plain = not (0 < error < np.inf and 0 < abs(value) < np.inf)
    digits = 6 if is_plain else math.floor(np.log10(abs(value))) - math.floor(np.log10(error)) + 3
    return f"{value:#.{min(max(digits, 2), 16)}g}".rstrip(".")


def error_table(x: Any, uncertainty: Uncertainty) -> Table:
    errors, spread = uncertainty.standard_errors, uncertainty.spread
    values = jax.tree.map(lambda e, x: None if e is None else x, errors, x, is_leaf=_is_none)
    held, size = np.asarray(spread.units) == 0, len(spread.units)
    is_fixed = np.zeros(size, bool) if uncertainty.fixed is None else _fixed(x, uncertainty)
    correlated = np.flatnonzero(~held) if 1 < np.sum(~held) <= _MOST_CORRELATED else []
    named = list(itertools.islice(entries(values), MOST_ROWS))
    correlated = [j for j in correlated if j < len(named)]
    covariance = np.asarray(spread.root, float)[:, correlated]
    covariance = covariance.T @ covariance
    is_known = np.isfinite(np.array([e for _, e in itertools.islice(entries(errors), MOST_ROWS)]))
    rows = []
    for i, ((name, value), (_, error)) in enumerate(zip(named, entries(errors), strict=False)):
        note = "fixed" if is_fixed[i] else "at a limit" if held[i] else f"{error:#.3g}".rstrip(".")
        row = [name, with_error(value, error), note, *[""] * max(len(correlated) - 1, 0)]
        k = correlated.index(i) if i in correlated else 0
        for j in range(k):
            if (product := covariance[k, k] * covariance[j, j]) and is_known[
                [i, correlated[j]]
            ].all():
                row[3 + j] = f"{covariance[k, j] / product**0.5:+.3f}"
        rows.append(row)
    heads = [f"corr. {named[j][0]}" for j in correlated[:-1]]
    return Table(["name", "value", "error", *heads], rows, size)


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

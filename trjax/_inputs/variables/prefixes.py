"""Options that are given as a prefix of a tree, in which a dict may leave keys out."""

from collections.abc import Callable
from typing import Any

import jax


def completed(prefix: Any, whole: Any, default: Any) -> Any:
    """With the default for each key that has been left out. Unknown keys stay, to be refused."""
    if isinstance(prefix, dict) and isinstance(whole, dict) and prefix.keys() <= whole.keys():
        filled = whole.copy()
        for key, part in whole.items():
            filled[key] = completed(prefix[key], part, default) if key in prefix else default
        return filled
    if (
        isinstance(prefix, tuple | list)
        and type(prefix) is type(whole)
        and len(prefix) == len(whole)
    ):
        items = [completed(*pair, default) for pair in zip(prefix, whole, strict=True)]
        return jax.tree.structure(prefix, lambda node: node is not prefix).unflatten(items)
    return prefix


def for_each_leaf(
    prefix: Any, whole: Any, is_option: Callable[[Any], bool], default: Any = None
) -> list[Any]:
    """The option that covers each leaf of `whole`. None counts as one."""
    options, structure = jax.tree.flatten(
        completed(prefix, whole, default), lambda node: node is None or is_option(node)
    )
    parts = structure.flatten_up_to(whole)
    pairs = zip(options, parts, strict=True)
    return [option for option, part in pairs for _ in jax.tree.leaves(part)]

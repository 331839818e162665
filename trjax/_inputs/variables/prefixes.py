"""Options that are given as a prefix of a tree, in which a dict may leave keys out."""

from collections.abc import Callable
from typing import Any

import jax


def named_parts(whole: Any) -> dict[Any, Any]:
    """The items of a dict or the fields of a record. Any other node has none."""
    if isinstance(whole, dict):
        return whole
    children = jax.tree.leaves_with_path(whole, lambda node: node is not whole)
    return {path[0].name: part for path, part in children if path and hasattr(path[0], "name")}


def completed(prefix: Any, whole: Any, default: Any) -> Any:
    """With the default for each key that has been left out. Unknown keys stay, to be refused."""
    parts = named_parts(whole) if isinstance(prefix, dict) else {}
    if parts and prefix.keys() <= parts.keys():
        filled = parts.copy()
        for key, part in parts.items():
            filled[key] = completed(prefix[key], part, default) if key in prefix else default
        return filled if isinstance(whole, dict) else _like(whole, list(filled.values()))
    if (
        isinstance(prefix, tuple | list)
        and type(prefix) is type(whole)
        and len(prefix) == len(whole)
    ):
        return _like(
            prefix, [completed(*pair, default) for pair in zip(prefix, whole, strict=True)]
        )
    return prefix


def _like(whole: Any, children: list[Any]) -> Any:
    return jax.tree.structure(whole, lambda node: node is not whole).unflatten(children)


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

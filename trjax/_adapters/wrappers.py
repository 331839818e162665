"""What Optax's wrappers do to the parameters, but not to the keywords of an update."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._inputs.mistakes.caller import is_called_from

_PUT_BACK = (
    "Under `optax.masked` or `optax.partition`, `value_fn` gets an `optax.MaskedNode` for each "
    "hidden leaf. Put those leaves back first, with `jax.tree.map(lambda p, v: p if isinstance(v, "
    "optax.MaskedNode) else v, params, visible)`."
)


def is_in_chain() -> bool:
    chains = optax.chain(optax.identity()), optax.named_chain(("link", optax.identity()))
    return any(is_called_from(chain.update) for chain in chains)


def is_placeholder(params: Any) -> bool:
    """Whether `optax.tree_map_params` is asking which parts of the state are like parameters."""
    return isinstance(params, _placeholder_type())


@functools.cache
def _placeholder_type() -> type:
    seen = []

    def init(params: Any) -> optax.EmptyState:
        seen.append(params)
        return optax.EmptyState()

    optax.tree_utils.tree_map_params(init, lambda leaf: leaf, optax.EmptyState())
    return type(seen[0])


def is_empty(params: Any) -> bool:
    return all(getattr(leaf, "size", 1) == 0 for leaf in jax.tree.leaves(params))


def without_variables(outline: Any, params: Any) -> Any:
    """The state for empty parameters, which keeps its nodes so that `tree_map_params` can walk it.

    The length of `memory` depends on the parameters, so in `outline` one leaf stands for it.
    """
    return outline if is_placeholder(params) else jax.tree.map(lambda _: None, outline)


def as_wrapped(params: Any, grad: Any) -> tuple[Any, Any]:
    """`grad` in the form of `params`, and the user's own form if `optax.flatten` has hidden it."""
    if grad is None:
        return None, None
    if _is_masked(params):
        visible = jax.tree.map(
            lambda p, g: p if _is_hidden(p) else g, params, grad, is_leaf=_is_hidden
        )
        return visible, None
    is_flat = isinstance(params, jax.Array) and params.ndim == 1
    if not is_flat or not is_called_from(optax.flatten(optax.identity()).update):
        return grad, None
    flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(grad)])
    if flat.size != params.size:
        raise ValueError(
            f"`grad` has {flat.size} entries, but `optax.flatten` was given {params.size}. Around "
            "it, `optax.masked` and `optax.partition` need `mask_compatible_extra_args=True`."
        )
    return flat, grad


def unwrapping(function: Callable[[Any], Any], params: Any, form: Any) -> Callable[[Any], Any]:
    """The user's function, for arguments like `params`. `form` comes from `as_wrapped`."""
    if form is None and not _is_masked(params):
        return function

    def call(seen: Any) -> Any:
        seen = seen if form is None else _unflattened(seen, form)
        try:
            return function(seen)
        except (AttributeError, TypeError, ValueError) as error:
            if _is_masked(seen):
                error.add_note(_PUT_BACK)
            raise

    return call


def _unflattened(flat: jax.Array, form: Any) -> Any:
    leaves, structure = jax.tree.flatten(form)
    common = jnp.result_type(*leaves)

    def restored(part: jax.Array, leaf: Any) -> jax.Array:
        # Joining the leaves promoted some. The rest keep the dtype that the optimiser chose.
        if jnp.result_type(leaf) != common:
            part = (part if jnp.iscomplexobj(leaf) else part.real).astype(jnp.result_type(leaf))
        return part.reshape(jnp.shape(leaf))

    parts = jnp.split(flat, np.cumsum([jnp.size(leaf) for leaf in leaves])[:-1])
    return structure.unflatten(map(restored, parts, leaves))


def _is_hidden(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _is_masked(params: Any) -> bool:
    return any(map(_is_hidden, jax.tree.leaves(params, is_leaf=_is_hidden)))

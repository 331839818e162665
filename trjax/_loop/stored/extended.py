"""Format 2: format 1, and one vector that holds the whole working state of a solve.

`root` and `InteriorPoint` need it to resume exactly. A file of format 1 must still load into a
template of format 2, and each library decides for itself whether a file fits:

- Equinox reads as many leaves as the template has, in order. So the vector takes the place of
  `progress.first_length`, which these solves never stored anything in.
- Orbax matches leaves by name, and passes over one that was None when it was saved. So the vector
  has the name of a field that is None in these solves' format 1.

Either way the vector is missing once such a file has been read, and `_unflatten` puts zeros there.
`version` is still 1, which tells the solve to go on from the other leaves.
"""

import dataclasses
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from ..._linalg import tree
from ..._linalg.control import count
from .state import FORMAT_VERSION, State, check_state

T = TypeVar("T")
Field = Literal["memory", "schedule"]

EXTENDED_VERSION = 2
_FIELDS = [field.name for field in dataclasses.fields(State)]


@dataclasses.dataclass(frozen=True, eq=False)
class ExtendedState(State):
    vector: tuple[Field, int] = dataclasses.field(kw_only=True)
    """Which field holds it, and its length."""


def extend(plain: State, field: Field, working: Any) -> State:
    """`working` is any pytree of arrays."""
    # Flags and codes are exact in float32, as are counts of up to 16 million.
    vector = tree.flatten([leaf.astype(plain.value.dtype) for leaf in jax.tree.leaves(working)])
    fields = {name: getattr(plain, name) for name in _FIELDS} | {
        "version": count(EXTENDED_VERSION),
        "progress": plain.progress._replace(first_length=None),
        field: vector,
    }
    return ExtendedState(**fields, vector=(field, len(vector)))


def as_plain(state: State) -> State:
    """The leaves of format 1, with its version unless `state` has an unknown one."""
    if not isinstance(state, ExtendedState):
        return state
    fields = {name: getattr(state, name) for name in _FIELDS} | {
        "version": jnp.where(state.version == EXTENDED_VERSION, FORMAT_VERSION, state.version),
        "progress": state.progress._replace(first_length=state.progress.extent),
        state.vector[0]: None,
    }
    return State(**fields)


def unpack(state: State, like: T) -> tuple[T, Array]:
    """The working state, and whether `state` has one that is shaped like this."""
    if not isinstance(state, ExtendedState) or state.vector[1] != tree.size(like):
        return like, jnp.zeros((), bool)
    vector = getattr(state, state.vector[0])
    check_state(vector, jax.ShapeDtypeStruct(state.vector[1:], state.value.dtype))
    working = jax.tree.map(lambda a, b: a.astype(b.dtype), tree.unflatten(vector, like), like)
    return working, state.version == EXTENDED_VERSION


def _order(field: Field) -> list[str]:
    others = [name for name in _FIELDS if name != field]
    others.insert(others.index("progress") + 1, field)
    return others


def _flatten(state: ExtendedState) -> tuple[list[tuple[Any, Any]], tuple[Field, int]]:
    names = _order(state.vector[0])
    return [(jax.tree_util.GetAttrKey(name), getattr(state, name)) for name in names], state.vector


def _unflatten(vector: tuple[Field, int], children: Any) -> ExtendedState:
    field, length = vector
    fields = dict(zip(_order(field), children, strict=True))
    found, version = fields[field], fields["version"]
    if isinstance(found, jax.ShapeDtypeStruct) and found.sharding is None:
        # For such a leaf Orbax would look in the file for a sharding, and find none.
        fields[field] = np.broadcast_to(np.zeros((), found.dtype), found.shape)
    elif _lacks_vector(found, version):
        zeros = np.zeros if isinstance(found, np.ndarray | None) else jnp.zeros
        fields[field] = zeros((*version.shape, length), fields["value"].dtype)
    return ExtendedState(**fields, vector=vector)


def _lacks_vector(found: Any, version: Any) -> bool:
    """A tree of anything may be given this structure, so the version is read last."""
    if not isinstance(version, jax.Array | np.ndarray) or isinstance(version, Tracer):
        return False
    is_missing = found is None or getattr(found, "shape", None) == version.shape
    return is_missing and version.dtype == np.int32 and bool(np.all(version == FORMAT_VERSION))


jax.tree_util.register_pytree_with_keys(ExtendedState, _flatten, _unflatten)

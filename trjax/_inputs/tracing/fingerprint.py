"""The present contents of mutable objects, whose hash stays the same when they change."""

import hashlib
import pickle
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax

_BY_IDENTITY = (type, types.FunctionType, types.ModuleType, jax.Array)


def fingerprint(objects: list[Any]) -> Hashable:
    """Equal for two calls only if nothing that the objects hold has changed, at any depth."""
    digest = hashlib.sha256()
    reader = _Reader(types.SimpleNamespace(write=digest.update))
    try:
        reader.dump(objects)
    except (RecursionError, pickle.PicklingError):
        return object()
    return digest.digest(), *reader.unread


class _Reader(pickle.Pickler):
    """Pickling knows how to reach the state of any class, be it a table or one with slots."""

    def __init__(self, file: Any) -> None:
        super().__init__(file, protocol=5)
        self.unread: list[_Identity] = []

    def reducer_override(self, obj: Any) -> Any:
        if obj is tuple:
            return NotImplemented
        if not isinstance(obj, _BY_IDENTITY) and type(obj).__module__.split(".")[0] != "jaxlib":
            try:
                recipe = obj.__reduce_ex__(5)
            except Exception:  # A lock, a file, or any class that refuses in its own way.
                recipe = None
            if isinstance(recipe, tuple):
                return recipe
        self.unread.append(_Identity(obj))
        return tuple, ()


class _Identity:
    """It holds the object weakly if it can, since that may be a tracer or a large array."""

    def __init__(self, target: Any) -> None:
        self.address = id(target)
        try:
            self.target = weakref.ref(target)
        except TypeError:
            self.target = lambda: target

    def __hash__(self) -> int:
        return self.address

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.target() is other.target() is not None

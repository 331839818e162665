"""Compiling and caching a call whose arguments mix arrays with other Python objects."""

import dataclasses
import functools
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..._evaluator import jit_when_hot
from .fingerprint import fingerprint

T = TypeVar("T")

_KEPT_CONTENTS = 32
"""A sweep over an object's attribute would otherwise keep a program for each value."""
_IMMUTABLE = (types.NoneType, bool, int, float, str, types.FunctionType)


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """Marks a Python number as data, so that a new value doesn't recompile."""

    value: int | float | complex


@jax.tree_util.register_static
class _Skeleton:
    """A pytree without its arrays."""

    def __init__(self, structure: Any, leaves: tuple[Any, ...]) -> None:
        self.structure, self.leaves = structure, leaves
        # Types tell 1 from True. An unhashable object may have changed, so it matches nothing.
        self.key: object = (structure, leaves, tuple(map(type, leaves)))
        try:
            self.hash = hash(self.key)
        except TypeError:
            self.key = object()
            self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Skeleton) and self.key == other.key

    def contents(self) -> Hashable:
        """What the user's own objects among the leaves hold now."""
        leaves = (leaf() if type(leaf) is _Weak else leaf for leaf in self.leaves)
        others = (leaf for leaf in leaves if type(leaf) not in _IMMUTABLE)
        objects = [leaf for leaf in others if not type(leaf).__module__.startswith("trjax.")]
        return fingerprint(objects) if objects else None


class _Weak(weakref.ref):
    """Stands for a function in a skeleton. It is equal to another while that function lives."""


def split(value: Any, *, weakly: bool = False) -> tuple[list[Any], _Skeleton]:
    leaves, structure = jax.tree.flatten(value)
    arrays, rest = [], []
    for leaf in leaves:
        is_data = isinstance(leaf, jax.Array | Traced) or _is_numeric_numpy(leaf)
        if is_data:
            arrays.append(leaf.value if isinstance(leaf, Traced) else leaf)
        elif weakly and type(leaf) in (types.FunctionType, functools.partial):
            leaf = _Weak(leaf)
        rest.append(None if is_data else leaf)
    return arrays, _Skeleton(structure, tuple(rest))


def join(arrays: list[Any], skeleton: _Skeleton) -> Any:
    supply = iter(arrays)
    rest = (leaf() if type(leaf) is _Weak else leaf for leaf in skeleton.leaves)
    return skeleton.structure.unflatten(next(supply) if x is None else x for x in rest)


def _is_numeric_numpy(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUMm"


def evaluated(function: Callable[..., T]) -> Callable[..., T]:
    """Like `compiled`, but a plain call runs on NumPy until compiling would pay."""
    return compiled(function, at_once=lambda *_: False)


def compiled(
    function: Callable[..., T], at_once: Callable[..., bool] = lambda *_: True
) -> Callable[..., T]:
    """Like `eqx.filter_jit`, but it honours `Traced` and has a fraction of the overhead.

    A program is kept only while the functions that it was given live. They may capture tracers. It
    is used again only while the other objects that it was given hold what they did.
    """
    programs: dict[tuple[_Weak, ...], dict[Hashable, Callable[..., Any]]] = {}

    def new_program(owners: tuple[_Weak, ...]) -> Callable[..., Any]:
        @jit_when_hot
        @functools.wraps(function)
        def run(arrays: list[Any], skeleton: _Skeleton) -> tuple[list[Any], _Skeleton]:
            args, kwargs = join(arrays, skeleton)
            with jax.numpy_dtype_promotion("standard"):
                results = split(function(*args, **kwargs))
            # An object that counts its own calls has now changed, and is still the same problem.
            programs[owners][skeleton.contents()] = itself()
            return results

        itself: Any = weakref.ref(run)
        return run

    def call(*args: Any, **kwargs: Any) -> T:
        arrays, skeleton = split((args, kwargs), weakly=True)
        owners = tuple(leaf for leaf in skeleton.leaves if type(leaf) is _Weak)
        if owners not in programs:
            programs[owners] = {}
            for owner in owners:
                weakref.finalize(owner(), programs.pop, owners, None).atexit = False
        kept, contents = programs[owners], skeleton.contents()
        program = kept.get(contents) or kept.setdefault(contents, new_program(owners))
        for oldest in list(kept)[:-_KEPT_CONTENTS]:
            kept.pop(oldest, None)
        return join(*program(arrays, skeleton, at_once(*args)))

    return call


def at_full_precision(function: Callable[..., T]) -> Callable[..., T]:
    """Trace it with true float32 products, unless the user has chosen a precision.

    By default an accelerator rounds their factors to 8 or 11 bits, which would stall a solve.
    """

    @functools.wraps(function)
    def call(*args: Any) -> T:
        chosen = jax.config.jax_default_matmul_precision  # pyright: ignore[reportAttributeAccessIssue]
        with jax.default_matmul_precision(chosen or "highest"):
            return function(*args)

    return call


def as_data(value: Any) -> Any:
    """The pytree with its Python numbers traced, and its lists of numbers as arrays.

    Numbers inside an Equinox module are settings, and stay as they are. So do bools.
    """

    def convert(node: Any) -> Any:
        if _is_number(node):
            return Traced(node)
        return np.asarray(node) if _is_number_list(node) else node

    return jax.tree.map(
        convert, value, is_leaf=lambda node: isinstance(node, eqx.Module) or _is_number_list(node)
    )


def as_arguments(args: Any) -> tuple[Any, ...]:
    """A plain tuple holds the arguments. Anything else, even a named tuple, is the only one."""
    return args if type(args) is tuple else (args,)


def _is_number(node: Any) -> bool:
    return type(node) in (int, float, complex)


def _is_number_list(node: Any) -> bool:
    if type(node) is not list or not node:
        return False
    if all(_is_number(item) or isinstance(item, np.number) for item in node):
        return True
    return all(map(_is_number_list, node)) and len({np.shape(item) for item in node}) == 1

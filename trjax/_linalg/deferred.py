"""A call that is traced only when it is lowered.

JAX traces the branches for every platform, and lowers one. A branch that takes seconds to prepare
can wait in here, and then costs the other platforms nothing. A derivative traces it at once.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from . import varying


def deferred(function: Callable[..., Array], size: int, *operands: Array) -> Array:
    """`function(*operands)`, which must be a vector of this size in the first one's dtype."""
    return _DEFERRED.bind(*varying.like(operands, operands), function=function, shape=(size,))


def _run(*operands: Array, function: Callable[..., Array], shape: tuple[int, ...]) -> Array:
    return function(*operands)


def _type(first: Any, *_: Any, function: Any, shape: tuple[int, ...]) -> Any:
    return first.update(
        shape=shape, sharding=first.sharding.update(spec=jax.P(*[None] * len(shape)))
    )


def _batched(operands: Any, axes: Any, *, function: Any, shape: tuple[int, ...]) -> tuple[Any, int]:
    lanes = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    batched = jax.vmap(function, tuple(axes))
    return _DEFERRED.bind(*operands, function=batched, shape=(lanes, *shape)), 0


def _jvp(operands: Any, tangents: Any, *, function: Any, shape: tuple[int, ...]) -> Any:
    return jax.jvp(function, tuple(operands), tuple(map(ad.instantiate_zeros, tangents)))


_DEFERRED = Primitive("trjax_deferred")
_DEFERRED.def_impl(_run)
_DEFERRED.def_abstract_eval(_type)
mlir.register_lowering(_DEFERRED, mlir.lower_fun(_run, multiple_results=False))
batching.primitive_batchers[_DEFERRED] = _batched
ad.primitive_jvps[_DEFERRED] = _jvp

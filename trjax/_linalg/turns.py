"""Batched LAPACK calls in turns, for the versions of jaxlib in which a whole batch can deadlock.

There a call on a CPU hands its lanes to XLA's thread pool and waits for them, from a thread of that
pool. Once every thread waits, nothing runs. A call with little work keeps its lanes, so a batch is
cut into such calls. This takes a primitive, since `custom_vmap` has no reverse mode.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._evaluator import rule

Routine = TypeVar("Routine", bound=Callable[..., Any])
Kernel = Callable[..., Sequence[Array]]
"""The work of one lane, whose first operand is the matrix."""

MAY_DEADLOCK = (0, 10) <= jaxlib.version.__version_info__ < (0, 11, 1)
_KEPT_WORK = 200_000
"""A call keeps its lanes if they take no more operations than this."""


class _Lanes(NamedTuple):
    depth: int
    """How many axes of lanes lead each operand and result."""
    weight: int


def in_turns(routine: Routine, weight: int) -> Routine:
    """For `routine(matrix, *arrays, **options)`, which returns an array or several of them.

    jaxlib must count at most `weight`·mn·min(m, n) operations for an m × n matrix.
    """
    if not MAY_DEADLOCK:
        return routine

    @functools.cache
    def kernel_with(**options: Any) -> Kernel:
        return lambda *operands: jax.tree.leaves(routine(*operands, **options))

    def call(matrix: Array, *arrays: Array, **options: Any) -> Any:
        lanes = _Lanes(depth=matrix.ndim - 2, weight=weight)
        found = _TURNS.bind(matrix, *arrays, kernel=kernel_with(**options), lanes=lanes)
        return tuple(found) if len(found) > 1 else found[0]

    return cast(Routine, call)


def _at_once(*operands: Any, kernel: Kernel, lanes: _Lanes) -> Sequence[Array]:
    for _ in range(lanes.depth):
        kernel = jax.vmap(kernel)
    return kernel(*operands)


@functools.lru_cache(maxsize=1024)
def _result_types(*operands: Any, kernel: Kernel, lanes: _Lanes) -> list[Any]:
    whole = functools.partial(_at_once, kernel=kernel, lanes=lanes)
    return jax.make_jaxpr(whole)(*operands).out_avals


def _on_cpu(*operands: Array, kernel: Kernel, lanes: _Lanes) -> Sequence[Array]:
    depth, results = (
        lanes.depth,
        _result_types(*map(jax.typeof, operands), kernel=kernel, lanes=lanes),
    )
    axes, matrix = operands[0].shape[:depth], operands[0].shape[depth:]
    # A solve's work goes with its right-hand side, and a factorisation's with its matrix.
    entries = max(math.prod(x.shape[depth:]) for x in (*(operands[1:] or operands), *results))
    work, number = lanes.weight * entries * min(matrix), math.prod(axes)
    if number <= 1 or number * work <= _KEPT_WORK:
        return _at_once(*operands, kernel=kernel, lanes=lanes)
    # Each turn takes lanes from every device's share, so that a sharded batch needn't be gathered.
    shares = math.gcd(number, jax.device_count())
    shares = shares if shares * work <= _KEPT_WORK else 1
    # A power of two divides the usual chunks, and so needs no second call for a remainder.
    width = 2 ** int(math.log2(max(_KEPT_WORK // (shares * work), 1)))

    def share(*operands: Array) -> Sequence[Array]:
        return lax.map(
            lambda lane: kernel(*lane), operands, batch_size=width if width > 1 else None
        )

    found = jax.vmap(share)(*(x.reshape(shares, -1, *x.shape[depth:]) for x in operands))
    return [x.reshape(*axes, *x.shape[2:]) for x in found]


def _batched(operands: Any, axes: Any, *, kernel: Kernel, lanes: _Lanes) -> tuple[Any, list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    if axes[0] is None:  # One matrix serves all, so JAX makes the lanes columns of one solve.
        operands = [x if axis is None else jnp.moveaxis(x, axis, lanes.depth) for x, axis in pairs]
        inner = jax.vmap(kernel, [None if axis is None else 0 for axis in axes])
        found = _TURNS.bind(*operands, kernel=inner, lanes=lanes)
        return found, [lanes.depth] * len(found)
    size = operands[0].shape[axes[0]]
    operands = [batching.bdim_at_front(x, axis, size) for x, axis in pairs]
    found = _TURNS.bind(*operands, kernel=kernel, lanes=lanes._replace(depth=lanes.depth + 1))
    return found, [0] * len(found)


def _varying(kernel: Kernel, operands: Sequence[Array], places: list[int]) -> Kernel:
    """The inexact results, as a function of the operands in those places."""

    def call(*values: Array) -> list[Array]:
        given = dict(enumerate(operands)) | dict(zip(places, values, strict=True))
        return list(filter(_is_inexact, kernel(*given.values())))

    return call


def _is_inexact(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _jvp(operands: Any, tangents: Any, *, kernel: Kernel, lanes: _Lanes) -> tuple[Any, list[Any]]:
    places, number = [k for k, t in enumerate(tangents) if type(t) is not ad.Zero], len(operands)

    def push(*given: Array) -> Sequence[Array]:
        function = _varying(kernel, given[:number], places)
        return jax.jvp(function, tuple(given[k] for k in places), given[number:])[1]

    found = _TURNS.bind(*operands, kernel=kernel, lanes=lanes)
    slopes = iter(_TURNS.bind(*operands, *(tangents[k] for k in places), kernel=push, lanes=lanes))
    return found, [
        next(slopes) if _is_inexact(x) else ad.Zero(jax.typeof(x).to_tangent_aval()) for x in found
    ]


def _transposed(cotangents: Any, *operands: Any, kernel: Kernel, lanes: _Lanes) -> list[Any]:
    places, number = [k for k, x in enumerate(operands) if ad.is_undefined_primal(x)], len(operands)

    def pull(*given: Array) -> Sequence[Array]:
        function = _varying(kernel, given[:number], places)
        return jax.vjp(function, *(given[k] for k in places))[1](list(given[number:]))

    point = [ad.zeros_like_aval(x.aval) if k in places else x for k, x in enumerate(operands)]
    found = _TURNS.bind(*point, *map(ad.instantiate_zeros, cotangents), kernel=pull, lanes=lanes)
    return [found[places.index(k)] if k in places else None for k in range(number)]


_TURNS: Any = Primitive("lapack_in_turns")
if MAY_DEADLOCK:
    _TURNS.multiple_results = True
    _TURNS.def_impl(_on_cpu)
    _TURNS.def_abstract_eval(_result_types)
    mlir.register_lowering(_TURNS, mlir.lower_fun(_at_once))
    mlir.register_lowering(_TURNS, mlir.lower_fun(_on_cpu), platform="cpu")
    batching.primitive_batchers[_TURNS] = _batched
    ad.primitive_jvps[_TURNS] = _jvp
    ad.primitive_transposes[_TURNS] = _transposed

    @rule(_TURNS.name, is_call=True)
    def _(site: Any, **params: Any) -> Any:
        return site.traced(functools.partial(_at_once, **params))

"""Reading the evenly spaced indices of a user's function as slices.

The derivative of `x[jnp.arange(1, n)]` is a scatter, which a CPU runs entry by entry and fuses with
nothing. That of `x[1:]` is a padding, which costs next to nothing.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from .._linalg.programs import with_equations
from .._sparsity.constants import Constant, as_constant, evaluate
from .._sparsity.movement import Indexing

_LARGEST = 2**22
"""Entries beyond which reading an array on the host would slow the tracing."""


def with_slices(program: Any) -> Any:
    """The jaxpr itself, if it has no such indices."""
    return _rewritten(program, [None] * len(program.invars))[0]


def _rewritten(
    program: Any, arguments: Sequence[Constant | None]
) -> tuple[Any, list[Constant | None]]:
    """Also those of its results that are known while tracing."""
    values = [*map(as_constant, program.consts), *arguments]
    known = dict(zip([*program.constvars, *program.invars], values, strict=True))

    def read(var: Any) -> Constant | None:
        return as_constant(var.val) if isinstance(var, Literal) else known.get(var)

    equations = []
    for equation in program.eqns:
        new, results = _visit(equation, [read(var) for var in equation.invars])
        known.update(zip(equation.outvars, results, strict=False))
        equations.append(new)
    return with_equations(program, equations), [*map(read, program.outvars)]


def _visit(equation: Any, inputs: list[Any]) -> tuple[Any, Sequence[Constant | None]]:
    if equation.primitive.name == "jit":
        inner = equation.params["jaxpr"]
        program, results = _rewritten(inner, inputs)
        params = {**equation.params, "jaxpr": program}
        return equation if program is inner else equation.replace(params=params), results
    if all(inputs) and all(_may_index(var.aval) for var in (*equation.invars, *equation.outvars)):
        return equation, evaluate(equation, inputs)
    if equation.primitive is lax.gather_p and inputs[1] is not None and inputs[1].is_cheap:
        with contextlib.suppress(RecursionError):  # From indices at the end of a very long chain.
            return _as_slice(equation, inputs[1]), []
    return equation, []


def _may_index(kind: Any) -> bool:
    dtype = getattr(kind, "dtype", float)
    return (jnp.issubdtype(dtype, jnp.integer) or dtype == jnp.bool_) and kind.size <= _LARGEST


def _as_slice(gather: Any, indices: Constant) -> Any:
    operand, result = gather.invars[0].aval, gather.outvars[0].aval
    is_sharded = any(operand.sharding.spec)
    if is_sharded or not operand.shape or not 0 < result.size <= min(operand.size, _LARGEST):
        return gather
    indexing = Indexing.of(operand.shape, result.shape, gather.params)
    positions, fits = indexing.positions(indices.value)
    ranges = _ranges_of(positions.ravel(), operand.shape) if fits.all() else None
    if ranges is None:
        return gather
    call = _call(ranges, operand, result.shape)
    if call.outvars[0].aval != result:
        return gather
    return gather.replace(primitive=call.primitive, params=call.params, invars=gather.invars[:1])


def _ranges_of(positions: np.ndarray, shape: tuple[int, ...]) -> tuple[range, ...] | None:
    """One for each axis, if together they run through just these flat positions, in this order."""
    ranges = []
    for along in np.unravel_index(positions, shape):
        first, step = int(along[0]), int(along[np.argmax(along > along[0])] - along[0])
        ranges.append(range(first, int(along.max()) + 1, step or 1))
    if np.prod([len(axis) for axis in ranges]) != len(positions):
        return None
    is_same = np.array_equal(np.ravel_multi_index(np.ix_(*ranges), shape).ravel(), positions)
    return tuple(ranges) if is_same else None


@functools.lru_cache(maxsize=256)
def _call(ranges: tuple[range, ...], kind: Any, shape: tuple[int, ...]) -> Any:
    starts, stops, steps = zip(*((r.start, r.stop, r.step) for r in ranges), strict=True)
    cut = jax.jit(lambda x: lax.slice(x, starts, stops, steps).reshape(shape))
    (equation,) = jax.make_jaxpr(cut)(kind).eqns
    return equation
